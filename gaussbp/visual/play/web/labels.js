// Where the graph's labels go: inside a circle if they fit, or else to a side where they cover nothing.
const SIDES = [[0, -1], [1, 0], [0, 1], [-1, 0], [1, -1], [-1, -1], [1, 1], [-1, 1]];
const MOST_LABELLED = 30; // factors

let placed = {}; // the latest labels, and the drawing that they were placed in

function labels(links) {
  const drawing = keyOf(state.stamp, frame.width, frame.height, [...nodes.values()].map(({ at }) => at));
  if (placed.drawing !== drawing) placed = { drawing, marks: placeLabels(links) };
  return placed.marks;
}

// Boxes are [x, y, half the width, half the height].
function placeLabels(links) {
  const { radius, rem, width, height } = frame, marks = [], all = [...nodes.values()];
  const taken = links.flatMap(([a, b]) => {
    const count = Math.ceil(apart(a.at, b.at) / 6);
    return Array.from({ length: count }, (_, i) => [...a.at.map((x, k) => x + (i / count) * (b.at[k] - x)), 4, 4]);
  });
  const meets = ([x, y, w, h], [a, b, c, d]) => Math.abs(x - a) < w + c && Math.abs(y - b) < h + d;
  const sizeOf = (node) => (node.label.symbol ? 1.1 : 0.9) * rem;
  const write = (node, label, [x, y], size) => marks.push({
    key: keyOf("label", node.name), tag: "text", label, x, y: y + 0.3 * size, "font-size": size,
    "text-anchor": "middle", class: classes("name", node.isFactor && "beside"),
  });

  // The box on one side of a node, if it is free, and clearly nearer to that node than to any other.
  function beside(node, [a, b]) {
    const label = within(node.label, 8.5), size = sizeOf(node), gap = node.size + (a && b ? 2 : 5);
    const [w, h] = [(labelWidth(label) * size) / 2, (label.sup && label.sub ? 0.62 : 0.52) * size];
    const x = node.at[0] + a * (w + gap), y = node.at[1] + b * (h + gap);
    const box = [b ? clamp(x, w + 3, width - w - 3) : x, y, w, h];
    const isInside = box[0] > w + 2 && box[0] < width - w - 2 && y > h + 6 && y < height - h - 2;
    const crowds = (other) => other !== node && meets(box, [...other.at, other.size + (other.isFactor ? 13 : 1), other.size + 1]);
    return isInside && !all.some(crowds) && !taken.some((other) => meets(box, other)) && box;
  }

  const inside = (node) => Math.min(1.05 * radius, (1.75 * radius) / labelWidth(node.label));
  const fits = (node) => !node.isFactor && inside(node) >= Math.min(10, radius);
  for (const node of all.filter(fits)) write(node, node.label, node.at, inside(node));

  // Like nodes keep to one side. Like factors go without labels if half of them would have to.
  const rest = all.filter((node) => !fits(node) && (!node.isFactor || outline.factors.length <= MOST_LABELLED));
  for (const group of new Set(rest.map((node) => node.group))) {
    const members = rest.filter((node) => node.group === group);
    const room = new Map(SIDES.map((side) => [side, members.filter((node) => beside(node, side)).length]));
    const sides = [...SIDES].sort((a, b) => room.get(b) - room.get(a));
    const placeOf = (node) => sides.map((side) => beside(node, side)).find(Boolean);
    if (members[0].isFactor && 2 * members.filter(placeOf).length <= members.length) continue;
    for (const node of members) {
      const box = placeOf(node);
      if (box) {
        taken.push(box);
        write(node, within(node.label, 8.5), box, sizeOf(node));
      } else if (!node.isFactor) write(node, within(node.label, radius / 5), node.at, Math.min(10, radius));
    }
  }
  return marks;
}
