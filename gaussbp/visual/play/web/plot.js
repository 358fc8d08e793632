// The pane of beliefs, and the dragging of data in it.
const plot = byId("plot");
let additionAt; // what a double-click adds
let room; // the pane's size. Measuring it forces a layout, which a drag can do without
let held = null; // the datum in hand, which runs ahead of the answers

function drawPlot() {
  if (!waiting.length && !isDragging && held?.isAnswered) held = null;
  for (const handle of state.handles) if (handle.factor === held?.factor) Object.assign(handle, held.numbers);
  if (!isDragging || !room) room = [plot.parentNode.clientWidth, plot.parentNode.clientHeight];
  const [width, clientHeight] = room;
  let height = narrow.matches ? ({ map: width, grid: width + 30 }[outline.view] ?? 250) : clientHeight;
  if (outline.view === "intervals") height = Math.max(height, (narrow.matches ? 26 : 17) * intervalRows().length + 30);
  const sheet = new Sheet(width, height);
  additionAt = latent().length ? PLOTS[outline.view][1](sheet) : null;
  if (!latent().length) sheet.marks.push(hint(sheet, "Beliefs in latent variables are drawn here."));
  plot.setAttribute("width", width);
  plot.setAttribute("height", height);
  paint(plot, [...sheet.marks, ...sheet.handles]);
}

// `per` has, for each number that follows the pointer, its change for a pixel across and a pixel down.
function dragged(handle, gesture = newGesture()) {
  return ([dx, dy]) => {
    const numbers = { values: [...handle.values] }, request = { do: "set", name: handle.factor, gesture };
    for (const [key, [across, down]] of Object.entries(handle.per)) {
      const [change, row] = [across * dx + down * dy, key === "value" ? handle.row : key];
      const moved = (value) => (change ? rounded(value + change, Math.abs(across + down) / 2) : value);
      if (key === "t") {
        numbers.t = moved(handle.t);
        request.terms = { [nodes.get(handle.factor).parents[0]]: [[1, numbers.t]] };
      } else numbers.values[row] = moved(handle.values[row]);
    }
    const own = (held = { factor: handle.factor, numbers, isAnswered: false });
    ask({ ...request, [handle.field]: numbers.values }).then(() => {
      own.isAnswered = true;
      if (held === own && !isDragging) drawPlot();
    });
    drawPlot();
  };
}

draggable(plot, ".handle", dragged, (handle) => pick(handle.factor));
plot.ondblclick = (event) => {
  const request = !event.target.item && additionAt?.(pointIn(plot, event));
  if (request) ask({ do: "add data", ...request });
};
plot.parentNode.onkeydown = (event) => {
  const { target: { item }, key } = event;
  if (!item || !(ARROWS[key] || key === "Enter")) return;
  event.preventDefault();
  if (key === "Enter") return pick(item.factor);
  // A datum with one number takes both pairs of arrows, as a slider does.
  const [dx, dy] = ARROWS[key].map((k) => k * (event.shiftKey ? 40 : 8));
  dragged(item)(Object.keys(item.per).length > 1 ? [dx, dy] : [dx - dy, dy - dx]);
};
onPress("fit", () => {
  windows = {};
  drawPlot();
});
onPress("draws", () => ask({ do: "choose", draws: state.settings.draws ? 0 : 12 }));
byId("view").onchange = ({ target }) => ask({ do: "choose", view: target.value });
