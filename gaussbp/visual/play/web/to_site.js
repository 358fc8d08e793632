// Carries requests to a worker, in which Pyodide runs the library.
let worker;

function carry(text) {
  return new Promise((resolve, reject) => {
    if (location.protocol === "file:") {
      throw new Error("This folder needs a web server. To try it, run: python -m http.server");
    }
    if (!worker) byId("note").textContent = "Loading Python into your browser. The first time takes a little while…";
    worker ??= new Worker("worker.js", { type: "module" });
    worker.onmessage = ({ data }) => (data.failure ? reject(new Error(data.failure)) : resolve(data.text));
    worker.onerror = () => reject(new Error("Python could not be started in this browser."));
    worker.postMessage(text);
  });
}
