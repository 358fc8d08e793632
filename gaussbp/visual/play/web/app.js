// Takes each answer in, draws all parts from it, and wires up the header.
function receive(answer, request) {
  const [before, wasSettled] = [outline, state?.passing?.verdict === "settled"];
  outline = answer.outline ?? outline;
  state = answer;
  const isFresh = ["scene", "open"].includes(request.do) ? !answer.error : before?.scene !== outline.scene;
  if (isFresh || before.view !== outline.view) windows = {};
  if (isFresh) {
    pause();
    picked = watched = held = null;
    openTab("numbers");
  }
  const count = outline.variables.length;
  nodes = new Map([
    ...outline.variables.map((v, i) => [v.name, { ...v, value: state.values[i], place: state.places[i] }]),
    ...outline.factors.map((f, i) => [f.name, { ...f, ...state.factors[i], isFactor: true, place: state.places[count + i] }]),
  ]);
  latent().forEach((node, i) => Object.assign(node, {
    exact: state.exact?.nodes[i], belief: state.passing?.beliefs.nodes[i], draws: state.draws?.nodes[i],
  }));
  if (!nodes.has(picked)) [picked, isJoining] = [null, false];
  document.querySelector("main").hidden = false;
  if (isFresh || request.do.startsWith("add")) arrange(isFresh);
  show();
  // Loopy beliefs that had settled go after an edit, from the messages that they have.
  if (wasSettled && state.passing && !state.passing.latest.length && !playing) play("sweep");
}

// A long graph goes above the plot, and a square one beside it. One that grows gets more room.
let share;

function arrange(isFresh) {
  const { wide, tall } = measureGraph(), main = document.querySelector("main");
  if (isFresh) main.classList.toggle("abreast", tall > 4 && wide < 1.45 * tall);
  share = Math.max(isFresh ? 0 : share, nodes.size ? clamp(0.45 + tall / 9, 0.5, 1.15) : 1);
  main.style.setProperty("--share", `${share}fr`);
}

function show() {
  if (!state) return;
  const scenes = outline.scenes.some(([name]) => name === outline.scene) ? [] : [[outline.scene, "Your file"]];
  fill(byId("scene"), [...scenes, ...outline.scenes], outline.scene);
  fill(byId("view"), outline.views.map((view) => [view, PLOTS[view][0]]), outline.view);
  say(byId("note"), outline.note || "Drag the data, slide the noises, and click an edge to send a message.");
  byId("keys").dataset.view = outline.view;
  byId("evidence").textContent = state.evidence.words;
  byId("draws").ariaPressed = state.settings.draws > 0;
  Object.assign(byId("trouble"), { textContent: state.trouble, hidden: !state.trouble });
  for (const id of ["undo", "redo"]) enable(id, state.can[id]);
  drawGraph();
  drawPlot();
  drawMessages();
  drawSliders();
  drawNumbers();
  drawInspector();
}

function setTheme(dark) {
  document.documentElement.classList.toggle("dark", dark);
  byId("theme").ariaPressed = dark;
}

// An address that ends in #kalman opens that scene.
function followAddress() {
  const name = location.hash.slice(1);
  if (name && outline && name !== outline.scene) ask({ do: "scene", name });
}

for (const id of ["undo", "redo"]) onPress(id, () => ask({ do: id }));
byId("scene").onchange = ({ target }) => {
  if (location.hash) history.replaceState(null, "", location.pathname);
  ask({ do: "scene", name: target.value });
};
onPress("theme", () => setTheme(!document.documentElement.classList.contains("dark")));
onPress("python", async () => {
  const { python } = await ask({ do: "python" });
  if (python === undefined) return;
  byId("code").textContent = python;
  byId("listing").showModal();
});
onPress("copy", () => {
  getSelection().selectAllChildren(byId("code"));
  navigator.clipboard?.writeText(byId("code").textContent).catch(() => {}); // then it is selected, at least
});
onPress("save", async () => {
  const { file } = await ask({ do: "file" });
  if (file === undefined) return;
  const href = URL.createObjectURL(new Blob([file], { type: "application/json" }));
  html("a", { href, download: `${outline.scene || "model"}.json` }).click();
});
onPress("open", () => byId("file").click());
byId("file").onchange = async ({ target }) => {
  const [file] = target.files;
  if (file?.size > 2 ** 19) complain("The playground opens files of up to 512 kB.");
  else if (file) {
    const bytes = new Uint8Array(await file.arrayBuffer());
    ask({ do: "open", base64: btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join("")) });
  }
  target.value = "";
};

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (!state || target.matches("[type=number], dialog *")) return;
  const name = target.item?.factor ?? target.item?.name ?? picked;
  if ((event.ctrlKey || event.metaKey) && "zy".includes(key.toLowerCase())) {
    ask({ do: event.shiftKey || key === "y" ? "redo" : "undo" });
  } else if ((key === "Delete" || key === "Backspace") && name !== null) ask({ do: "remove", name });
  else if (key === "Escape") {
    complain(null);
    pick(null);
  } else return;
  event.preventDefault();
});

// Without a mathematics font, Chromium leaves subscripts on the baseline.
const [probe, probeScript] = [...byId("probe").querySelectorAll("mi")].map((mi) => mi.getBoundingClientRect());
document.body.classList.toggle("no-math-font", probeScript.bottom - probe.bottom < 0.1 * probe.height);

const night = matchMedia("(prefers-color-scheme: dark)");
night.onchange = () => setTheme(night.matches);
setTheme(night.matches);

const resized = new ResizeObserver(() => requestAnimationFrame(show));
for (const svg of [graph, plot]) resized.observe(svg.parentNode);
addEventListener("hashchange", followAddress);
ask({ do: "look" }).then(followAddress);
