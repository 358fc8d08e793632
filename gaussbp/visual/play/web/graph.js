// The factor graph: nodes to pick and drag, and edges to send messages along.
const graph = byId("graph");
let frame; // from places to pixels. It keeps still during a drag
let focused = null; // the key of the graph's one tab stop
let lit = null; // the names in the clump that the pointer is on
let isJoining = false;

const linksOf = () =>
  outline.factors.flatMap(({ name, parents, child }) =>
    [...parents, ...(child === null ? [] : [child])].map((other) => [nodes.get(name), nodes.get(other)]));
const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

// The extent of the places, and the length of a short edge.
function measureGraph() {
  const places = state.places.length ? state.places : [[0, 0]];
  const [across, up] = [0, 1].map((k) => span(places.map((place) => place[k])));
  const lengths = linksOf().map(([a, b]) => apart(a.place, b.place)).sort((a, b) => a - b);
  const step = lengths[lengths.length >> 2] || 0.5;
  return { across, up, step, wide: (across[1] - across[0]) / step, tall: (up[1] - up[0]) / step };
}

function fitGraph() {
  const { across, up, step, wide, tall } = measureGraph();
  const width = graph.parentNode.clientWidth, rem = parseFloat(getComputedStyle(document.body).fontSize);
  const isTurned = narrow.matches && wide > 2.5 * tall && 30 * wide > width;
  const [columns, rows] = isTurned ? [tall, wide] : [wide, tall];
  const margin = narrow.matches ? 26 : 2 * rem;
  const each = Math.min((width - 2 * margin) / columns, isTurned ? 34 : 46);
  const height = narrow.matches ? clamp(rows * Math.max(each, 30) + 84, 120, 760) : graph.parentNode.clientHeight;
  let x = Math.min((width - 2 * margin) / columns, 7.5 * rem), y = Math.min((height - 2 * margin - 12 * narrow.matches) / rows, 7.5 * rem);
  [x, y] = [Math.min(x, 3 * y) / step, Math.min(y, 1.25 * x) / step];
  const middle = [(across[0] + across[1]) / 2, (up[0] + up[1]) / 2];
  const pixel = ([a, b]) => (isTurned
    ? [width / 2 + x * (b - middle[1]), height / 2 + y * (a - middle[0])]
    : [width / 2 + x * (a - middle[0]), height / 2 - y * (b - middle[1])]);
  const place = ([a, b]) => (isTurned
    ? [middle[0] + (b - height / 2) / y, middle[1] + (a - width / 2) / x]
    : [middle[0] + (a - width / 2) / x, middle[1] - (b - height / 2) / y]);
  const lengths = linksOf().map(([a, b]) => apart(pixel(a.place), pixel(b.place))).sort((a, b) => a - b);
  const radius = clamp(0.44 * (lengths[lengths.length >> 3] ?? 99), 7, (narrow.matches ? 1.15 : 1.4) * rem);
  return { width, height, pixel, place, radius, half: clamp(0.34 * radius, 3.5, 7), rem };
}

let drawn; // what the graph showed when it was last drawn in a drag

function drawGraph() {
  const content = isDragging && keyOf(state.stamp, state.places, state.passing?.count, state.passing?.sent, lit);
  if (content && content === drawn) return;
  drawn = content;
  if (!isDragging || !frame) frame = fitGraph();
  const links = linksOf();
  for (const node of nodes.values()) {
    node.at = frame.pixel(node.place);
    node.size = node.isFactor ? frame.half : frame.radius;
  }
  const marked = lit ?? (outline.method ? [] : outline.cycle);
  const targets = [...links.flatMap(edgeTarget), ...[...nodes.values()].map(nodeTarget)];
  if (!targets.some(({ key }) => key === focused)) focused = targets[targets.length - nodes.size]?.key;
  for (const target of targets) target.tabindex = target.key === focused ? 0 : -1;
  graph.setAttribute("width", frame.width);
  graph.setAttribute("height", frame.height);
  graph.classList.toggle("joining", isJoining);
  paint(graph, [
    ...targets,
    ...links.map((link) => wire(link, marked)),
    ...arrows(),
    ...[...nodes.values()].map((node) => body(node, marked)),
    ...labels(links),
    ...(nodes.size ? [] : [hint(frame, "Double-click here to add a variable.")]),
  ]);
}

const ends = (a, b) => ({ x1: a[0], y1: a[1], x2: b[0], y2: b[1] });
const keyOf = (...parts) => JSON.stringify(parts);

function wire([factor, variable], marked) {
  const isMarked = marked.includes(factor.name) && marked.includes(variable.name);
  return {
    key: keyOf("wire", factor.name, variable.name), tag: "line", ...ends(factor.at, variable.at),
    class: classes("wire", factor.flat && "flat", isMarked && "marked"),
  };
}

function edgeTarget([factor, variable]) {
  if (factor.flat || !variable.latent.length) return [];
  const words = `Send a message between ${factor.text} and ${variable.text}`;
  const [start, end] = rims(factor, variable);
  // A polygon, as a line along an axis has no area for assistive tools to point at.
  const way = [(end[1] - start[1]) / (apart(start, end) || 1), (start[0] - end[0]) / (apart(start, end) || 1)];
  const corners = [[start, 1], [end, 1], [end, -1], [start, -1]].map(([[x, y], k]) => [x + k * way[0], y + k * way[1]]);
  return [{
    key: keyOf("edge", factor.name, variable.name), tag: "polygon", points: corners.join(" "), class: "edge",
    role: "button", "aria-label": words, title: words,
    item: { edge: [factor.name, variable.name], at: [(start[0] + end[0]) / 2, (start[1] + end[1]) / 2] },
  }];
}

function nodeTarget(node) {
  const words = `${node.isFactor ? "Factor" : "Variable"} ${node.text}`;
  return {
    key: keyOf("node", node.name), tag: "circle", cx: node.at[0], cy: node.at[1],
    r: node.isFactor ? 1.5 * node.size + 2 : node.size + 3, class: classes("node", node.name === picked && "picked"),
    role: "button", "aria-label": words, "aria-pressed": node.name === picked, title: words, item: node,
  };
}

function body(node, marked) {
  const { at: [x, y], size } = node, key = keyOf("body", node.name), mark = marked.includes(node.name) && "marked";
  if (!node.isFactor) {
    return { key, tag: "circle", cx: x, cy: y, r: size, class: classes("body", !node.latent.length && "observed", mark) };
  }
  const isData = node.child === null && (node.parents.length === 1 || node.value.some(Boolean));
  return {
    key, tag: "rect", x: x - size, y: y - size, width: 2 * size, height: 2 * size,
    class: classes("body factor", isData && "data", node.flat && "flat", mark),
  };
}

// Where the edge between two nodes leaves each.
function rims(a, b) {
  const length = apart(a.at, b.at) || 1;
  const along = (share) => a.at.map((start, k) => start + share * (b.at[k] - start));
  return [along((a.size + 1) / length), along(1 - (b.size + 1) / length)];
}

// Half an arrowhead on each side of an edge: filled once its message is final.
function arrows() {
  const { sent = [], latest = [], count } = state.passing ?? {};
  const newest = new Set(latest.map((pair) => keyOf(...pair)));
  const most = state.passing?.edges > 150 ? 0.2 : 0.36; // of an edge's length, for half an arrow
  return sent.flatMap(([source, target, isFinal]) => {
    const [start, end] = rims(nodes.get(source), nodes.get(target)), length = apart(start, end) || 1;
    const [dx, dy] = [(end[0] - start[0]) / length, (end[1] - start[1]) / length];
    const isNew = newest.has(keyOf(source, target)), size = Math.min(most * length, isNew ? 8 : 6.5);
    const at = (along, aside) => [
      (start[0] + end[0]) / 2 + dx * along * size + dy * (aside * size + 1.5),
      (start[1] + end[1]) / 2 + dy * along * size - dx * (aside * size + 1.5),
    ];
    const head = {
      key: keyOf("arrow", source, target), tag: "polygon", points: [at(1, 0), at(-1, 0.85), at(-1, 0)].join(" "),
      class: classes("arrow", isFinal && "final", isNew && latest.length === 1 && "now"),
    };
    const token = {
      key: keyOf("token", source, target, count), tag: "circle", cx: end[0], cy: end[1], r: 4.5, class: "token",
      style: `--back:${start[0] - end[0]}px ${start[1] - end[1]}px`,
    };
    return isNew && latest.length <= 60 ? [head, token] : [head];
  });
}

function pick(name) {
  const [from, wasJoining] = [picked, isJoining];
  isJoining = false;
  picked = name;
  if (wasJoining && name !== null && name !== from) ask({ do: "join", name: from, to: name });
  else if (name !== null) openTab("node");
  show();
}

function mover(node) {
  const gesture = newGesture(), start = node.at, { place, width, height } = frame;
  return ([dx, dy]) => {
    const at = place([clamp(start[0] + dx, 10, width - 10), clamp(start[1] + dy, 10, height - 10)]);
    ask({ do: "move", name: node.name, at, gesture });
  };
}

// The node or edge that lies nearest in a direction.
function neighbour(from, [dx, dy]) {
  const cost = ({ item: { at } }) => {
    const [x, y] = [at[0] - from.item.at[0], at[1] - from.item.at[1]], along = x * dx + y * dy;
    return along > 0.5 ? along + 2 * Math.abs(x * dy - y * dx) : Infinity;
  };
  const others = [...graph.querySelectorAll(".node, .edge")].filter((other) => cost(other) < Infinity);
  return others.sort((a, b) => cost(a) - cost(b))[0];
}

draggable(graph, ".node", mover, (node) => pick(node.name));
graph.onclick = ({ target }) => {
  if (target.item?.edge) sendAlong(target.item.edge);
  else if (target === graph) pick(null);
};
graph.ondblclick = (event) => {
  if (event.target === graph) add({ do: "add variable", at: frame.place(pointIn(graph, event)) });
};
graph.parentNode.addEventListener("focusin", ({ target }) => {
  focused = target.key;
  for (const other of graph.querySelectorAll("[tabindex]")) other.tabIndex = other === target ? 0 : -1;
});
graph.parentNode.onkeydown = (event) => {
  if (!event.target.item) return;
  const { target, key } = event, way = ARROWS[key];
  if (way && event.shiftKey && !target.item.edge) mover(target.item)(way.map((k) => 12 * k));
  else if (way) neighbour(target, way)?.focus();
  else if (key !== "Enter" && key !== " ") return;
  else if (target.item.edge) sendAlong(target.item.edge);
  else pick(target.item.name);
  event.preventDefault();
};
