// The anywidget module. The page has a frame of its own, to keep its keys and styles to itself.
function render({ model, el }) {
  const frame = document.createElement("iframe");
  frame.title = "gaussbp playground";
  frame.style.cssText = "width:100%;height:720px;border:0";
  frame.srcdoc = model.get("page");
  let id;
  const ask = (event) => {
    if (event.source !== frame.contentWindow) return;
    id = String(Math.random()); // every view of the widget hears every answer
    model.send({ id, text: event.data });
  };
  const answer = (content) => content.id === id && frame.contentWindow?.postMessage(content.text, "*");
  addEventListener("message", ask);
  model.on("msg:custom", answer);
  el.append(frame);
  return () => {
    removeEventListener("message", ask);
    model.off("msg:custom", answer);
  };
}

export default { render };
