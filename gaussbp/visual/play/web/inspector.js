// The tabs beside the pictures: every belief in numbers, and the picked node's own numbers to edit.
const TABS = ["numbers", "message", "node"];

function openTab(chosen) {
  for (const name of TABS) {
    Object.assign(byId(`tab-${name}`), { ariaSelected: name === chosen, tabIndex: name === chosen ? 0 : -1 });
    byId(name).hidden = name !== chosen;
  }
}

TABS.forEach((name, i) => {
  byId(`tab-${name}`).onclick = () => openTab(name);
  byId(`tab-${name}`).onkeydown = ({ key }) => {
    if (!ARROWS[key]?.[0]) return;
    const next = TABS.at((i + ARROWS[key][0]) % TABS.length);
    openTab(next);
    byId(`tab-${next}`).focus();
  };
});

function drawNumbers() {
  const rows = latent().flatMap((node) => node.latent.map((k) => [node, k])), holder = byId("rows");
  if (holder.key !== state.stamp) {
    holder.replaceChildren(...rows.map(([node, k]) => html("tr", { title: node.text },
      html("th", { scope: "row" }, nameOf(node), node.width > 1 ? ` [${k}]` : ""),
      html("td", { className: "believed" }), html("td"))));
    holder.key = state.stamp;
  }
  rows.forEach(([node, k], i) => {
    const [, belief, exact] = holder.children[i].children;
    say(belief, node.belief?.words[k] ?? "");
    say(exact, node.exact?.words[k] ?? "none");
  });
}

// Boxes for a vector or a matrix. `read()` gives its rows, and `write(rows)` the request that sets them.
function field(title, read, write, placeholder = "") {
  const start = read(), holder = html("span", { className: "entries" });
  holder.style.gridTemplateColumns = `repeat(${start[0].length}, minmax(0, auto))`;
  const inputs = start.map((row, i) => row.map((_, j) => {
    const ariaLabel = start.length * row.length > 1 ? `${title}, row ${i}, column ${j}` : title;
    const input = html("input", { type: "number", step: "any", placeholder, ariaLabel });
    input.oninput = () => { input.isEdited = true; };
    input.onchange = async () => {
      const rows = inputs.map((line) => line.map((box) => (box.value === "" ? null : box.valueAsNumber)));
      await ask({ name: picked, ...write(rows) });
      input.isEdited = false;
      drawInspector();
    };
    return holder.appendChild(input);
  }));
  const update = () => read().forEach((row, i) => row.forEach((value, j) => {
    if (!inputs[i][j].isEdited) inputs[i][j].value = value ?? "";
  }));
  return Object.assign(html("div", { className: "field" }, title, holder), { update });
}

function variableFields(now) {
  return [
    field("Observed value", () => [now().value], ([value]) => ({ do: "set", value }), "latent"),
    html("p", {}, "Type a value to observe it, or clear the box to make it latent. The buttons above the graph add to it."),
  ];
}

function factorFields(now) {
  const { name, child, parents } = now(), set = (key) => ([numbers]) => ({ do: "set", [key]: numbers });
  const letter = (i) => (parents.length > 1 ? `A${i + 1}` : "A");
  const mean = parents.flatMap((parent, i) => [`${letter(i)} `, nameOf(nodes.get(parent)), " + "]);
  const seen = () => [child === null ? now().value : nodes.get(child).value];
  const sd = () => [[now().scale === null ? null : Number((now().unit * Math.sqrt(now().scale)).toPrecision(6))]];
  const scale = ([[value]]) => ({ do: "scale", scale: value === null ? null : Math.sign(value) * (value / now().unit) ** 2 });
  const noise = slider("this factor", { name }, () => [now()]);
  return [
    html("p", {}, child === null ? "value" : nameOf(nodes.get(child)), " ~ N(", ...mean, "b, noise)"),
    Object.assign(html("div", { className: "noise" }, noise), { update: noise.update }),
    field(now().offset.length > 1 ? "Largest sd" : "sd", sd, scale, "flat"),
    seen()[0].some((value) => value !== null) && field("Value", seen, set("value"), child === null ? "" : "latent"),
    ...parents.map((parent, i) => field(letter(i), () => now().terms[i], (A) => ({ do: "set", terms: { [parent]: A } }))),
    field("b", () => [now().offset], set("offset")),
  ].filter(Boolean);
}

function drawInspector() {
  const holder = byId("node"), node = nodes.get(picked), name = picked;
  const key = keyOf(name, node?.width, node?.parents, node?.offset?.length, nodes.get(node?.child)?.latent);
  if (holder.key !== key) {
    holder.key = key;
    const fields = node && (node.isFactor ? factorFields : variableFields)(() => nodes.get(name));
    const title = node && html("h2", {}, node.isFactor ? "Factor " : "Variable ", node.text);
    holder.replaceChildren(...(node ? [title, ...fields] : [html("p", {}, "Click a node to edit its numbers. Double-click the graph to add a variable, or the plot to add a datum.")]));
  }
  for (const child of holder.children) child.update?.();
  const isVariable = Boolean(node && !node.isFactor), isLatent = isVariable && node.latent.length > 0;
  enable("add-child", isVariable);
  enable("add-data", isLatent);
  enable("add-prior", isLatent && !outline.factors.some(({ child }) => child === name));
  enable("join", isVariable);
  enable("remove", Boolean(node));
  byId("join").ariaPressed = isJoining;
}

// A new variable is picked, ready for what is added next.
async function add(request) {
  if ((await ask(request))?.error) return;
  picked = outline.variables.at(-1).name;
  show();
}

onPress("add-variable", () => add({ do: "add variable" }));
onPress("add-child", () => add({ do: "add variable", parent: picked }));
onPress("add-prior", () => ask({ do: "add prior", name: picked }));
onPress("add-data", () => ask({ do: "add data", name: picked }));
onPress("remove", () => ask({ do: "remove", name: picked }));
onPress("join", () => {
  isJoining = !isJoining;
  show();
  graph.querySelector(".picked").focus();
});
