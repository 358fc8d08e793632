// One function for each kind of shared axes. Each fills a sheet, and may say what a double-click adds.
const latent = () => outline.variables.filter((v) => v.latent.length).map(({ name }) => nodes.get(name));
const valueOf = (handle) => handle.values[handle.row];

// The exact marginals lie in grey behind the beliefs, once there are messages to believe.
function layers() {
  const all = state.passing ? [["exact", true], ["belief", false]] : [["exact", false]];
  return all.filter(([part]) => part === "belief" || state.exact);
}

// The range for some coordinates of some nodes, and for some data.
function rangeOf(axis, pairs, data) {
  const known = pairs.filter(([node, k]) => node.exact && node.exact.sd[k] !== null);
  const at = (side) => known.map(([{ exact }, k]) => exact.mean[k] + side * exact.sd[k]);
  // Beliefs are followed as far again as the marginals reach, but not as they diverge.
  const wanted = [...at(-2.2), ...at(2.2)], [low, high] = span([...wanted, ...data]);
  const believed = known.filter(([{ belief }, k]) => belief && belief.sd[k] !== null).map(([{ belief }, k]) => belief.mean[k]);
  const near = believed.filter((mean) => 2 * low - high < mean && mean < 2 * high - low);
  return windowOn(axis, [...at(0), ...near, ...data], wanted);
}

const nearest = (items, distance) => items.reduce((a, b) => (distance(b) < distance(a) ? b : a), items[0]);
const rounded = (value, unit) => Number((Math.round(value / roundStep(unit)) * roundStep(unit)).toPrecision(12));
const valueAt = (axis, pixel) => rounded(axis.value(pixel), 1 / Math.abs(axis.zoom));

function curves(sheet) {
  // A difference of two variables has no place on their axis.
  const isDifference = ({ terms }) => terms.length === 2 && terms[0][0][0] === -terms[1][0][0];
  const shown = latent(), data = state.handles.filter((h) => !isDifference(nodes.get(h.factor)));
  const rows = Math.min(data.length, 6), isCrowded = data.length > rows;
  const wide = data.flatMap((h) => [-2, 2].map((k) => valueOf(h) + k * h.sd[h.row]));
  windowOn("x", data.map(valueOf), [...wide, ...shown.flatMap(({ exact }) => exact?.sd[0] ? [-3, 3].map((k) => exact.mean[0] + k * exact.sd[0]) : [])]);
  const x = scale(rangeOf("x", shown.map((node) => [node, 0]), data.map(valueOf)), [14, sheet.width - 14]);
  const base = sheet.height - 26 - 20 * rows;
  const sds = shown.map((node) => node.exact?.sd[0]).filter(Boolean);
  const unit = (sds.length ? (windows.unit ??= Math.min(...sds)) : windows.unit) ?? (x.high - x.low) / 10;
  const peak = (sd) => base - (0.72 * base * unit) / sd;
  const bell = (mean, sd) => {
    if (sd * x.zoom < 0.5) return [[x(mean), base], [x(mean), 22]];
    const [from, to] = [-4, 4].map((k) => clamp(mean + k * sd, x.low, x.high));
    return Array.from({ length: 81 }, (_, i) => from + ((to - from) * i) / 80).map((value) =>
      [x(value), Math.max(base - (base - peak(sd)) * Math.exp(-0.5 * ((value - mean) / sd) ** 2), -1e4)]);
  };
  sheet.across(x, 6, base);
  sheet.path("frame", [[x.start, base], [x.end, base]]);
  const names = [];
  for (const [part, isGhost] of layers()) {
    shown.forEach((node, i) => {
      const { mean: [mean], sd: [sd] } = node[part], kind = isGhost ? "ghost" : `hue-${i % 3}`, level = base - 12 - 16 * i;
      const line = sd === null ? [[x.start, level], [x.end, level]] : bell(mean, sd);
      if (sd !== null) sheet.path(`area ${kind}`, [[line[0][0], base], ...line, [line.at(-1)[0], base]]);
      if (isGhost && sd !== null && shown.length > 1) sheet.path(`stroke dotted hue-${i % 3}`, line);
      if (isGhost) return;
      sheet.path(classes("stroke", sd === null && "flat", kind), line);
      const at = sd === null ? [x.start + 14, level - 3] : [clamp(x(mean), x.start, x.end), Math.max(peak(sd) - 8, 16)];
      while (names.some(([, other]) => Math.abs(other[0] - at[0]) < 16 && Math.abs(other[1] - at[1]) < 14)) at[0] += 17;
      names.push([`name tinted ${kind}`, at, within(node.label, 8)]);
    });
  }
  state.draws?.nodes.forEach((draws, i) => {
    sheet.path(`stroke thin hue-${i % 3}`, ...draws.map(([value]) => [[x(value), base - 9 * i], [x(value), base - 9 * i - 9]]));
  });
  data.forEach((handle, i) => {
    const [value, sd, y] = [valueOf(handle), handle.sd[handle.row], base + 30 + 20 * (i % rows)];
    const factor = nodes.get(handle.factor), own = (nodes.get(factor.child) ?? factor).label;
    if (handle.on && shown.length === 1) sheet.path("whisker dashed", bell(value, sd));
    if (!isCrowded) {
      const prior = { base: "prior", sub: shown.length > 1 ? own.base + own.sub : "", sup: "" };
      const label = within(handle.field === "offset" ? prior : own, 6), side = x(value) > sheet.width - 90 ? -1 : 1;
      const reach = (k) => clamp(x(value + k * side * sd), x.start, x.end), past = x(value) + side * (15 + 16 * labelWidth(label));
      // The whisker breaks for the label.
      sheet.path("whisker", [[reach(-2), y], [x(value), y]], side * (reach(2) - past) > 0 ? [[past, y], [reach(2), y]] : []);
      names.push(["name", [x(value) + 11 * side, y + 4], label, side > 0 ? "start" : "end"]);
    }
    sheet.datum(handle, [x(value), y], { value: [1 / x.zoom, 0] });
  });
  for (const name of names) sheet.text(...name);
  const variable = shown.find(({ name }) => name === picked) ?? shown[0];
  return ([at]) => variable && { name: variable.name, value: [valueAt(x, at)] };
}

function intervalRows() {
  const rows = latent().flatMap((node) => node.latent.map((k) => ({ node, k })));
  const isOnARow = (h) => rows.some(({ node, k }) => node.name === h.on && k === h.coordinate);
  return [...rows, ...state.handles.filter((h) => !isOnARow(h)).map((handle) => ({ handle }))];
}

function intervals(sheet) {
  const rows = intervalRows(), own = rows.filter((row) => row.node);
  const labelOf = ({ node, k, handle }) => {
    const named = node ?? nodes.get(nodes.get(handle.factor).child ?? handle.factor);
    const isVector = (node?.width ?? handle.values.length) > 1, { label } = named;
    return within(isVector ? { ...label, sub: [label.sub, k ?? handle.row].filter((s) => s !== "").join(",") } : label, sheet.width > 400 ? 8.5 : 7);
  };
  const left = 18 + 16 * Math.max(1, ...rows.map((row) => labelWidth(labelOf(row))));
  const range = rangeOf("x", own.map(({ node, k }) => [node, k]), state.handles.map(valueOf));
  const x = scale(range, [left, sheet.width - 16]), top = rows.length > 20 ? 22 : 6;
  const each = Math.min((sheet.height - 24 - top) / rows.length, 60), level = (i) => top + each * (i + 0.5);
  sheet.across(x, top, sheet.height - 22);
  if (top > 6) sheet.across(x, 2, 2); // the axis below may be scrolled out of sight
  rows.forEach((row, i) => {
    const { node, k, handle } = row, at = (pixel) => [pixel, level(i)];
    sheet.text("name", [left - 9, level(i) + 5], labelOf(row), "end");
    for (const [part, isGhost] of node ? layers() : []) {
      sheet.interval(isGhost ? "ghost" : "hue-0", node[part].mean[k], node[part].sd[k], x, at);
    }
    if (handle?.fitted) sheet.interval(state.passing ? "ghost" : "hue-0", ...handle.fitted, x, at);
  });
  const draws = state.draws?.nodes[0].map((_, j) => own.map(({ node, k }, i) => [x(node.draws[j][k]), level(i)]));
  if (draws) sheet.path(own.length > 1 ? "draw" : "draw points", ...draws.map((line) => [line[0], ...line]));
  rows.forEach(({ node, k, handle }, i) => {
    for (const h of handle ? [handle] : state.handles.filter((h) => h.on === node.name && h.coordinate === k)) {
      sheet.datum(h, [x(valueOf(h)), level(i)], { value: [1 / x.zoom, 0] });
    }
  });
  return ([at, y]) => {
    const { node, k } = rows[Math.floor((y - top) / each)] ?? {};
    return k === 0 && { name: node.name, value: [valueAt(x, at)] };
  };
}

function chain(sheet) {
  const shown = latent(), data = state.handles.filter((h) => h.coordinate === 0);
  const range = rangeOf("y", shown.map((node) => [node, 0]), data.map(valueOf)), left = leftMargin(range);
  const y = scale(range, [sheet.height - 26, 8]), each = (sheet.width - left - 6) / shown.length;
  const x = (node) => left + each * (shown.indexOf(node) + 0.5);
  const isJoined = (a, b) => outline.factors.some((f) => [a, b].every(({ name }) => f.child === name || f.parents.includes(name)));
  const gaps = shown.map((node, i) => i > 0 && !isJoined(shown[i - 1], node));
  sheet.up(y, left, sheet.width - 6);
  sheet.clipTo(left, y.start);
  for (const [part, isGhost] of layers()) {
    const point = (node) => [x(node), node[part].mean[0], node[part].sd[0]];
    sheet.band(isGhost ? "ghost" : "hue-0", shown.flatMap((node, i) => (gaps[i] ? [null, point(node)] : [point(node)])), y);
    for (const [at, mean, sd] of isGhost ? [] : shown.map(point)) {
      if (sd === null) sheet.path("stroke flat hue-0", [[at, y.start], [at, y.end]]);
      else sheet.path("stroke thin hue-0", [-2, 2].map((k) => [at, y(mean + k * sd)]));
      if (sd !== null) sheet.dot("dot hue-0", [at, y(mean)], each > 20 ? 3.5 : 2);
    }
  }
  state.draws?.nodes[0].forEach((_, j) => sheet.path("draw", shown.map((node) => [x(node), y(node.draws[j][0])])));
  const widest = Math.min(6, Math.max(...shown.map((node) => labelWidth(node.label))));
  const every = Math.ceil((16 * widest + 8) / each);
  shown.forEach((node, i) => i % every || sheet.text("name", [x(node), sheet.height - 9], within(node.label, 6)));
  for (const handle of data) {
    const at = x(nodes.get(handle.on)) - (handle.field === "offset") * Math.min(16, each / 2.2);
    sheet.datum(handle, [at, y(valueOf(handle))], { value: [0, 1 / y.zoom] }, each > 20 ? 6 : 4);
  }
  return ([at, up]) => shown.length && { name: nearest(shown, (n) => Math.abs(x(n) - at)).name, value: [valueAt(y, up)] };
}

function line(sheet) {
  const data = state.handles, values = data.map(valueOf), [low, high] = span(values), ts = data.map((h) => h.t);
  const range = windowOn("y", values, [low - (high - low) / 4, high + (high - low) / 4]), left = leftMargin(range);
  const x = scale(windowOn("x", ts, []), [left, sheet.width - 10]), y = scale(range, [sheet.height - 22, 8]);
  sheet.up(y, left, x.end);
  sheet.across(x, y.end, y.start);
  sheet.clipTo(left, y.start);
  for (const [part, isGhost] of layers()) {
    const [ts = [], ...rows] = (part === "exact" ? state.exact : state.passing.beliefs).line ?? [];
    sheet.band(isGhost ? "ghost" : "hue-0", ts.map((t, i) => [x(t), ...rows.map((row) => row[i])]), y);
  }
  for (const ends of state.draws?.line?.[1] ?? []) sheet.path("draw", ends.map((v, k) => [x(state.draws.line[0][k]), y(v)]));
  for (const handle of data) {
    sheet.path("whisker", [-2, 2].map((k) => [x(handle.t), y(valueOf(handle) + k * handle.sd[0])]));
    sheet.datum(handle, [x(handle.t), y(valueOf(handle))], { value: [0, 1 / y.zoom], t: [1 / x.zoom, 0] });
  }
  const variable = latent().find((node) => node.width === 2);
  return ([at, up]) => variable && { name: variable.name, t: valueAt(x, at), value: [valueAt(y, up)] };
}

function map(sheet) {
  const shown = latent().filter((node) => node.width > 1);
  const origin = (h) => (h.from ? nodes.get(h.from).exact?.axes && nodes.get(h.from).exact.mean : [0, 0]);
  const data = state.handles.filter(origin), tip = (h) => h.values.map((value, k) => value + origin(h)[k]);
  const ranges = [0, 1].map((k) => rangeOf("xy"[k], shown.map((node) => [node, k]), data.map((h) => tip(h)[k])));
  const left = leftMargin(ranges[1]), sides = [[left, sheet.width - 8], [sheet.height - 22, 8]];
  const zoom = Math.min(...ranges.map(([low, high], k) => Math.abs(sides[k][1] - sides[k][0]) / (high - low)));
  const [x, y] = ranges.map(([low, high], k) =>
    scale([-1, 1].map((side) => (low + high + (side * Math.abs(sides[k][1] - sides[k][0])) / zoom) / 2), sides[k]));
  const pixel = (point) => [x(point[0]), y(point[1])];
  sheet.up(y, left, x.end);
  sheet.across(x, y.end, y.start);
  sheet.clipTo(left, y.start);
  for (const [part, isGhost] of layers()) {
    for (const { mean, axes } of shown.map((node) => node[part]).filter((cloud) => cloud.axes)) {
      const rim = Array.from({ length: 49 }, (_, i) => [Math.cos((i * Math.PI) / 24), Math.sin((i * Math.PI) / 24)])
        .map((turn) => pixel([0, 1].map((k) => axes.reduce((sum, axis, j) => sum + 2 * turn[j] * axis[k], mean[k]))));
      sheet.path(`area ${isGhost ? "ghost" : "hue-0"}`, rim);
      if (!isGhost) sheet.path("stroke thin hue-0", rim);
    }
  }
  for (const node of state.draws ? shown : []) sheet.path("draw points", ...node.draws.map((d) => [pixel(d), pixel(d)]));
  for (const h of data) if (h.from) sheet.path("whisker dashed", [pixel(origin(h)), pixel(tip(h))]);
  // While a belief is flat, its name stands at the exact marginal.
  const cloudOf = (node) => (node.belief?.axes ? node.belief : node.exact), placed = shown.filter((node) => cloudOf(node)?.axes);
  for (const h of data) sheet.datum(h, pixel(tip(h)), { 0: [1 / x.zoom, 0], 1: [0, 1 / y.zoom] });
  for (const node of placed) {
    const at = pixel(cloudOf(node).mean);
    if (!state.passing || node.belief.axes) sheet.dot("dot hue-0", at, 2.5);
    sheet.text("name", [at[0] + 8, at[1] - 9], within(node.label, 6), "start");
  }
  const hasData = [...nodes.values()].some(({ value }) => value?.some((entry) => entry !== null));
  if (hasData && !data.some((h) => h.field === "value")) sheet.text("name note", [x.end, 18], "To drag these data, choose Intervals.", "end");
  return (at) => placed.length && {
    name: nearest(placed, (node) => apart(pixel(cloudOf(node).mean), at)).name, value: [valueAt(x, at[0]), valueAt(y, at[1])],
  };
}

function grid(sheet) {
  const cells = latent().filter((node) => node.cell);
  if (!cells.length) return;
  const [columns, rows] = [0, 1].map((k) => Math.max(...cells.map((node) => node.cell[k])) + 1);
  const dataOn = new Map(state.handles.filter((h) => h.on && h.field === "value").map((h) => [h.on, h]));
  const [low, high] = rangeOf("shade", cells.map((node) => [node, 0]), [...dataOn.values()].map(valueOf));
  const digit = 10 ** Math.round(Math.log10((high - low) / 40)); // whole digits, so that none shown is wrong
  const meanOf = (part) => (node) => (node[part]?.sd[0] === null ? null : node[part]?.mean[0]);
  const part = state.passing ? "belief" : "exact", title = state.passing ? "Belief" : "Exact";
  const datum = (node) => (dataOn.has(node.name) ? valueOf(dataOn.get(node.name)) : NaN);
  const removed = ["Data − mean", (node) => datum(node) - (meanOf("exact")(node) ?? NaN), "difference"];
  const panels = [
    ["Data", datum],
    [`${title} mean`, meanOf(part)],
    state.draws ? ["A joint draw", (node) => node.draws[0][0]] : state.passing ? ["Exact mean", meanOf("exact")] : removed,
    [`${title} sd`, (node) => node[part]?.sd[0], "sd"],
  ];
  const sizeFor = (abreast) => Math.min(
    (sheet.width - 12 * (abreast + 1)) / abreast / columns, ((sheet.height - 8) / (4 / abreast) - 26) / rows);
  const abreast = sizeFor(4) > sizeFor(2) ? 4 : 2, size = sizeFor(abreast);
  const left = (sheet.width - abreast * (size * columns + 12) + 12) / 2;
  const top = (sheet.height - (4 / abreast) * (size * rows + 26)) / 2;
  panels.forEach(([words, read, kind], i) => {
    const isSd = kind === "sd", black = kind === "difference" ? (low - high) / 2 : low;
    const [x0, y0] = [left + (i % abreast) * (size * columns + 12), top + 22 + Math.floor(i / abreast) * (size * rows + 26)];
    sheet.text("tick", [x0, y0 - 6], words, "start");
    for (const node of cells) {
      const value = read(node), box = { x: x0 + size * node.cell[0], y: y0 + size * node.cell[1], width: size, height: size };
      if (!Number.isFinite(value)) {
        sheet.add("rect", "frame", box);
        continue;
      }
      const light = isSd ? 0.96 - 0.6 * clamp((4 * value) / (high - low), 0, 1) : clamp((value - black) / (high - low), 0, 1);
      sheet.add("rect", "cell", { ...box, fill: `hsl(202 ${isSd ? 65 : 0}% ${(100 * light).toFixed(1)}%)` });
      const digits = short(isSd ? Number(value.toPrecision(2)) : rounded(value, digit)).replace(/^(−?)0\./, "$1.");
      if (6.5 * digits.length < size) sheet.text(light < 0.47 ? "on-dark" : "on-light", [box.x + size / 2, box.y + size / 2 + 4], digits);
      if (!i) sheet.handle(dataOn.get(node.name), { value: [0, (low - high) / 160] }, { tag: "rect", ...box });
    }
  });
}

const PLOTS = {
  curves: ["Curves", curves], intervals: ["Intervals", intervals], chain: ["Band", chain],
  line: ["Line", line], map: ["Map", map], grid: ["Grid", grid],
};
