// Carries requests to the widget that holds this frame, which passes them to the kernel.
let answered;
addEventListener("message", (event) => event.source === parent && answered?.(event.data));

function carry(text) {
  parent.postMessage(text, "*");
  return new Promise((resolve) => { answered = resolve; });
}
