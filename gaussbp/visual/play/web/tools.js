// What all parts of the page use. No script here does any inference: they draw the library's numbers.
const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const span = (values) => [Math.min(...values), Math.max(...values)];
const short = (value, digits = 3) => String(Number(value.toPrecision(digits))).replace("-", "−");
const classes = (...names) => names.filter(Boolean).join(" ");
const narrow = matchMedia("(max-width: 860px)");
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

let outline; // the model's nodes, sent when they change
let state; // the numbers in the latest answer
let nodes; // the outline's nodes by name, each with its numbers
let picked = null; // the name of the selected node

function html(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// Makes an SVG element's children match `marks`. Those that keep their key keep the focus too.
function paint(parent, marks) {
  const old = new Map([...parent.children].map((element) => [element.key, element]));
  const wanted = new Set(marks.map((mark) => mark.key));
  for (const [key, element] of old) if (!wanted.has(key)) element.remove();
  let next = parent.firstChild;
  for (const { key, tag, text, label, title, item, ...attributes } of marks) {
    const element = old.get(key) ?? document.createElementNS("http://www.w3.org/2000/svg", tag);
    if (element === next) next = next.nextSibling;
    else parent.insertBefore(element, next);
    Object.assign(element, { key, item });
    for (const [name, value] of Object.entries(attributes)) {
      if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
    }
    const content = JSON.stringify([text, label, title]);
    if (element.content === content) continue;
    element.content = content;
    if (label) paint(element, scripts(label));
    else if (title) paint(element, [{ key: "title", tag: "title", text: title }]);
    else element.textContent = text ?? "";
  }
}

// What an empty picture says.
const hint = ({ width, height }, text) => ({ key: "hint", tag: "text", class: "hint", x: width / 2, y: height / 2, text });

function scripts({ base, sub, sup, symbol }) {
  const script = { tag: "tspan", "font-size": "72%" };
  return [
    { key: "base", tag: "tspan", text: base, "font-style": symbol ? "italic" : "normal" },
    sup && { ...script, key: "sup", text: sup, "baseline-shift": "55%", dx: "0.25em" },
    sub && { ...script, key: "sub", text: sub, "baseline-shift": "-25%", dx: `${-0.5 * sup.length}em` },
  ].filter(Boolean);
}

// An estimate, in units of the font's size.
const labelWidth = ({ base, sub, sup }) => 0.56 * (base.length + 0.72 * Math.max(sub.length, sup.length + 0.5 * Boolean(sup)));

// A label cut down to about so many units of the font's size.
function within(label, room) {
  if (labelWidth(label) <= room) return label;
  const letters = Math.max(2, Math.floor(room / 0.56));
  const cut = (text, most) => (text.length > most ? `${[...text].slice(0, Math.max(1, most - 1)).join("")}…` : text);
  const base = cut(label.base, label.sub ? Math.ceil(letters / 2) : letters);
  return { ...label, base, sup: "", sub: cut(label.sub, Math.floor((letters - base.length) / 0.72)) };
}

function nameOf({ label: { base, sub, sup, symbol } }) {
  const parts = [symbol ? html("i", {}, base) : base, sup && html("sup", {}, sup), sub && html("sub", {}, sub)];
  return html("span", {}, ...parts.filter(Boolean));
}

// One request is under way at a time. Of a gesture's waiting requests, only the newest is kept.
const waiting = [];
let isAsking = false;
const newGesture = () => String(Math.random());

function ask(request) {
  return new Promise((resolve) => {
    if (request.gesture && waiting.at(-1)?.request.gesture === request.gesture) waiting.pop().resolve();
    waiting.push({ request, resolve });
    if (!isAsking) serve();
  });
}

async function serve() {
  document.body.ariaBusy = isAsking = true;
  while (waiting.length) {
    const { request, resolve } = waiting.shift();
    let answer;
    try {
      const text = await carry(JSON.stringify({ ...request, stamp: state?.stamp, watch: watched }));
      answer = JSON.parse(text);
    } catch (failure) {
      answer = { error: failure.message };
    }
    complain(answer.error);
    if (answer.stamp) receive(answer, request);
    resolve(answer);
  }
  document.body.ariaBusy = isAsking = false;
}

// Writing the same words again would cost a layout.
function say(element, words) {
  if (element.textContent !== words) element.textContent = words;
}

function complain(words) {
  Object.assign(byId("error"), { textContent: words ?? "", hidden: !words });
}

function pointIn(svg, event) {
  const box = svg.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}

let isDragging = false;

// `begin(item)` gives what to do with each shift in pixels. A press that goes nowhere is a click.
function draggable(svg, selector, begin, click) {
  svg.addEventListener("pointerdown", (down) => {
    const { target } = down;
    if (down.button || !target.matches(selector)) return;
    let move;
    target.setPointerCapture(down.pointerId);
    target.onpointermove = (event) => {
      const shift = [event.clientX - down.clientX, event.clientY - down.clientY];
      if (!move && Math.hypot(...shift) < 3) return;
      isDragging = true;
      (move ??= begin(target.item))(shift);
    };
    target.onlostpointercapture = () => {
      target.onpointermove = target.onlostpointercapture = null;
      isDragging = false;
      if (move) show();
      else click(target.item);
    };
  });
}

// A disabled button keeps its place among the tab stops, so that the focus is never lost.
function enable(id, isOn) {
  byId(id).ariaDisabled = !isOn;
}

function onPress(id, action) {
  byId(id).onclick = () => byId(id).ariaDisabled !== "true" && action();
}

function fill(select, options, chosen) {
  const key = JSON.stringify(options);
  if (select.key !== key) select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  Object.assign(select, { key, value: chosen });
}
