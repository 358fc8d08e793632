// The controls that send messages, and what the page says about messages and cycles.
let watched = null; // the edge whose message to show, when many go at once
let playing = null; // a token for the run in progress

function pause() {
  playing = null;
  byId("play").textContent = "Play";
  byId("status").ariaLive = "polite";
}

async function play(action = "step") {
  const own = (playing = {});
  byId("play").textContent = "Pause";
  byId("status").ariaLive = "off";
  if (state.passing?.verdict) await ask({ do: "reset" });
  while (playing === own) {
    const delay = action === "step" ? Number(byId("pace").value) : 0;
    const beat = new Promise((resolve) => setTimeout(resolve, Math.max(delay, 30)));
    const { error, passing } = await ask({ do: action });
    if (playing === own && (error || !passing || (passing.verdict && !isDragging))) pause();
    await beat;
  }
}

async function sendAlong([from, to]) {
  pause();
  openTab("message");
  watched = (await ask({ do: "send", from, to })).passing?.shown;
}

function statusWords() {
  if (isJoining) return `Pick the variable to join ${nodes.get(picked).text} to.`;
  if (!state.passing) return outline.factors.length ? "Click an edge to send a message." : "";
  const { edges, sent, verdict, iteration: [done, current, resting] } = state.passing;
  const iterations = `${done} iteration${done === 1 ? "" : "s"}`;
  if (verdict === "final") return "All messages are final, so the beliefs are exact.";
  if (verdict === "settled") return `Settled after ${iterations}.`;
  if (verdict === "diverged") return "The messages diverge. Reset, and try damping.";
  if (outline.cycle.length) return current ? `Iteration ${done + 1}: ${current} of ${edges - resting} messages.` : `After ${iterations}.`;
  return `${sent.filter(([, , isFinal]) => isFinal).length} of ${edges} messages are final.`;
}

// The library's own markup, in which it has escaped the user's text.
function setMarkup(id, markup) {
  if (byId(id).markup !== markup) Object.assign(byId(id), { markup, innerHTML: markup });
}

function drawMessages() {
  const { passing, settings } = state;
  const hasEdges = Boolean(graph.querySelector(".edge")), isOver = ["final", "diverged"].includes(passing?.verdict);
  document.body.classList.toggle("passing", Boolean(passing));
  say(byId("status"), statusWords());
  enable("reset", passing);
  enable("back", passing?.back);
  enable("play", hasEdges);
  for (const id of ["step", "sweep"]) enable(id, hasEdges && !isOver);
  fill(byId("schedule"), outline.schedules.map((name) => [name, name]), settings.schedule);
  if (!waiting.length) byId("damping").value = settings.damping;
  say(byId("damping-value"), settings.damping.toFixed(1));
  byId("damped").hidden = !outline.cycle.length;
  if (!passing || passing.panel) setMarkup("panel", passing?.panel ?? "");
  setMarkup("progress", passing?.progress ?? "");
  byId("no-message").hidden = Boolean(byId("panel").markup);
  drawCycle();
}

function drawCycle() {
  const { cycle, clumps, method } = outline, holder = byId("cycle");
  holder.hidden = !cycle.length;
  if (holder.key === state.stamp) return;
  holder.key = state.stamp;
  lit = null;
  const listed = (names, joint) => names.flatMap((name, i) => [i ? joint : "", nameOf(nodes.get(name))]);
  const light = (element, names) => {
    element.onpointerenter = element.onfocus = () => { lit = names; drawGraph(); };
    element.onpointerleave = element.onblur = () => { lit = null; drawGraph(); };
    return element;
  };
  const path = cycle.length > 12 ? [...listed(cycle.slice(0, 9), " – "), " – …"] : listed([...cycle, ...cycle.slice(0, 1)], " – ");
  light(byId("cycle-nodes"), cycle).replaceChildren(...path);
  const chips = clumps.map((names) => light(html("button", {}, ...listed(names, " ")), names));
  const words = chips.length ? "Merged into single nodes: " : "Factors on the same nodes are multiplied together.";
  byId("clumps").replaceChildren(...(method === "clump" ? [words, ...chips] : []));
  for (const id of ["clump", "loopy"]) byId(id).ariaPressed = method === id;
}

for (const id of ["reset", "back", "step", "sweep"]) {
  onPress(id, () => {
    pause();
    if (id === "step" && !state.passing) openTab("message");
    ask({ do: id });
  });
}
onPress("play", () => (playing ? pause() : play()));
onPress("clump", () => {
  pause();
  ask({ do: "choose", method: "clump" });
});
onPress("loopy", async () => {
  await ask({ do: "choose", method: "loopy" });
  openTab("numbers");
  if (!playing) play(state.settings.schedule === "Flooding" ? "step" : "sweep");
});
byId("schedule").onchange = ({ target }) => ask({ do: "choose", schedule: target.value });
byId("damping").oninput = ({ target }) => ask({ do: "choose", damping: Number(target.value), gesture: "damping" });
