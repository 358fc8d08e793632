// Runs the library under Pyodide, off the page's thread.
async function fetched(name) {
  const response = await fetch(name);
  if (!response.ok) throw new Error(`${name} is missing from the site.`);
  return response;
}

async function start() {
  const setup = await (await fetched("playground.json")).json();
  const library = fetched("gaussbp.zip").then((response) => response.arrayBuffer());
  const indexURL = new URL(setup.pyodide, location).href;
  const { loadPyodide } = await import(`${indexURL}pyodide.mjs`);
  const pyodide = await loadPyodide({ indexURL });
  const numpy = setup.numpy.endsWith(".whl") ? new URL(setup.numpy, location).href : setup.numpy;
  await pyodide.loadPackage(numpy, { messageCallback() {} });
  pyodide.unpackArchive(await library, "zip");
  return pyodide.pyimport("gaussbp.visual.play.site").session_of(setup.model);
}

let session;

onmessage = async ({ data }) => {
  try {
    postMessage({ text: (await (session ??= start())).answer(data) });
  } catch (error) {
    postMessage({ failure: `Python failed in this browser: ${error.message.trim().split("\n").at(-1)}` });
  }
};
