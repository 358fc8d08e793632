// From numbers to pixels, and the marks that all plots are made of.
let windows = {}; // each axis's range. It grows to keep means and data in view, but never in a drag

function windowOn(axis, needed, wanted) {
  const padded = (values) => {
    const known = values.filter(Number.isFinite), [low, high] = span(known.length ? known : [-2, 2]);
    const margin = 0.08 * (high - low) || Math.abs(low) / 4 || 1;
    return [low - margin, high + margin];
  };
  if (!needed.some(Number.isFinite)) return windows[axis] ?? padded([]);
  const [low, high] = (windows[axis] ??= padded([...needed, ...wanted]));
  const outside = needed.filter((value) => Number.isFinite(value) && (value < low || value > high));
  if (outside.length && !isDragging) {
    const [below, above] = padded([low, high, ...outside]);
    windows[axis] = [Math.min(...outside) < low ? below : low, Math.max(...outside) > high ? above : high];
  }
  return windows[axis];
}

// 1, 2 or 5 times a power of ten.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((k) => k * power >= 0.999 * least);
}

function scale([low, high], [start, end]) {
  const zoom = (end - start) / (high - low);
  const pixel = (value) => Math.round(10 * clamp(start + (value - low) * zoom, -1e4, 1e4)) / 10;
  const ticks = (gap) => {
    const step = roundStep(gap / Math.abs(zoom)), first = Math.ceil(low / step);
    const count = clamp(Math.floor(high / step) - first + 1, 0, 40);
    return Array.from({ length: count }, (_, i) => (first + i) * step);
  };
  return Object.assign(pixel, { zoom, start, end, low, high, ticks, value: (at) => low + (at - start) / zoom });
}

// Collects marks. They are keyed by their kind and order, but for handles, which must keep the focus.
class Sheet {
  constructor(width, height) {
    Object.assign(this, { width, height, marks: [], handles: [], clip: "" });
  }

  add(tag, kind, attributes) {
    this.marks.push({ key: `${tag}${this.marks.length}${kind}`, tag, class: kind, ...attributes });
  }

  path(kind, ...lines) {
    const d = lines.filter((line) => line.length).map((line) => `M${line.join("L")}`).join("");
    this.add("path", kind, { d, style: this.clip });
  }

  // Keeps the paths that follow off the axes' labels.
  clipTo(left, bottom) {
    this.clip = `clip-path:inset(4px 4px ${this.height - bottom}px ${left}px) view-box`;
  }

  dot(kind, [cx, cy], r) {
    this.add("circle", kind, { cx, cy, r });
  }

  text(kind, [x, y], content, anchor = "middle") {
    this.add("text", kind, { x, y, "text-anchor": anchor, [content.base ? "label" : "text"]: content });
  }

  across(x, top, bottom) {
    for (const value of x.ticks(Math.max(55, 9 * short(x.high, 2).length + 25))) {
      this.path("rule", [[x(value), top], [x(value), bottom]]);
      this.text("tick", [x(value), bottom + 14], short(value, 12));
    }
  }

  up(y, left, right) {
    for (const value of y.ticks(32)) {
      this.path("rule", [[left, y(value)], [right, y(value)]]);
      this.text("tick", [left - 5, y(value) + 4], short(value, 12), "end");
    }
  }

  // The mean and two standard deviations each way, through [position, mean, sd]. It breaks where flat.
  band(kind, points, y) {
    const runs = [[]];
    for (const point of points) point && point[2] !== null ? runs.at(-1).push(point) : runs.push([]);
    const edge = (run, k) => run.map(([x, mean, sd]) => [x, y(mean + k * sd)]);
    this.path(`area ${kind}`, ...runs.map((run) => [...edge(run, 2), ...edge(run, -2).reverse()]));
    if (kind !== "ghost") this.path(`stroke ${kind}`, ...runs.map((run) => edge(run, 0)));
  }

  // The same for one number. `at` turns a pixel of `axis` into a point.
  interval(kind, mean, sd, axis, at) {
    const reach = (k) => [-k, k].map((side) => at(clamp(axis(mean + side * sd), ...span([axis.start, axis.end]))));
    if (sd === null) return kind === "ghost" || this.path(`stroke flat ${kind}`, [at(axis.start), at(axis.end)]);
    if (kind === "ghost") return this.path("stroke wide ghost", reach(2));
    this.path(`stroke thin ${kind}`, reach(2));
    this.path(`stroke thick ${kind}`, reach(1));
    this.dot(`dot ${kind}`, at(axis(mean)), 4.5);
  }

  // `per` is what one pixel across, and one pixel down, adds to the datum; see `dragged`.
  handle(handle, per, shape) {
    const { text } = nodes.get(handle.factor), row = handle.row ?? 0;
    const words = `${handle.field === "offset" ? "Mean" : "Value"} of ${text}${row ? `, coordinate ${row}` : ""}`;
    const reading = (handle.row === undefined ? handle.values : [handle.values[row]]).map((v) => short(v, 6)).join(", ");
    this.handles.push({
      key: keyOf("handle", shape.tag, handle.factor, row), class: "handle", ...shape, tabindex: 0, role: "slider",
      "aria-label": words, "aria-valuenow": handle.values[row], "aria-valuetext": reading,
      title: `${words}: ${reading}`, item: { ...handle, per },
    });
  }

  datum(handle, [cx, cy], per, r = 6) {
    this.dot(classes("datum", handle.field === "offset" && "prior"), [cx, cy], handle.field === "offset" ? r - 1 : r);
    this.handle(handle, per, { tag: "circle", cx, cy, r: narrow.matches ? 17 : 13 });
  }
}

const leftMargin = (range) => 16 + 8 * Math.max(...scale(range, [0, 250]).ticks(32).map((v) => short(v, 12).length));
