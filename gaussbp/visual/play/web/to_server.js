// Carries requests to the server that sent this page.
async function carry(text) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: text };
  const response = await fetch(location.pathname, options).catch(() => {
    throw new Error("The playground's server has stopped.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.text();
}
