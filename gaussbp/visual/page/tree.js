// The page of a tree. It keeps track of what was sent, and does no algebra.
const picture = document.querySelector("#graph svg");
const cards = all(".card");
const arrows = new Map(all(".arrow").map((arrow) => [Number(arrow.dataset.edge), arrow]));
const circles = new Map(all(".picture .variable").map((node) => [node.firstChild.textContent, node]));
const calm = matchMedia("(prefers-reduced-motion: reduce)");

const byHand = () => frames === data.schedules.at(-1);
const edgeName = (edge) => markup([data.edges[edge].name]);

// What the frames up to the present one add up to.
function standing() {
  const state = { sent: new Map(), beliefs: {}, drawn: {}, evidence: null, summed: false };
  for (const frame of frames.slice(0, position + 1)) {
    for (const send of frame.sends ?? []) state.sent.set(send.edge, send.final);
    Object.assign(state.beliefs, frame.beliefs);
    Object.assign(state.drawn, frame.drawn);
    state.evidence = frame.evidence ?? state.evidence;
    state.summed ||= "roots" in frame;
  }
  return state;
}

const waitsFor = (edge, sent) => data.edges[edge].inputs.filter((input) => !sent.get(input));
const isReady = (edge, sent) => !sent.get(edge) && !waitsFor(edge, sent).length;

function show(step, picked = 0) {
  position = Math.max(0, Math.min(step, frames.length - 1));
  const frame = frames[position], state = standing();
  const send = frame.sends?.[picked];
  const moving = frame.along ?? (frame.sends ?? []).map((each) => each.edge);
  const focus = send ? [data.edges[send.edge].card] : frame.roots ?? Object.keys(frame.drawn ?? {}).map(Number);

  byId("notice").replaceChildren();
  byId("panel").innerHTML = markup((send ?? frame).panel);
  byId("spoken").textContent = document.querySelector(".meaning").textContent;
  showControls(frame, picked);
  showGraph(state, send ? [send.edge] : moving, focus);
  showCards(state, focus);
  showEvidence(state);
  showOffers(state);
  animate(moving, "along" in frame);
}

function showControls(frame, picked) {
  showPosition(`${position} of ${frames.length - 1}`);
  const sends = frame.sends ?? [];
  byId("among").hidden = sends.length < 2;
  byId("pick").replaceChildren(...sends.map((send) => new Option(data.edges[send.edge].ends.join(" → "))));
  byId("pick").selectedIndex = picked;
}

function showGraph({ sent }, current, focus) {
  for (const [edge, arrow] of arrows) {
    arrow.classList.toggle("final", sent.get(edge) === true);
    arrow.classList.toggle("provisional", sent.get(edge) === false);
    arrow.classList.toggle("ready", byHand() && isReady(edge, sent));
    arrow.classList.toggle("now", current.includes(edge));
    arrow.classList.remove("awaited");
  }
  data.cards.forEach(({ name }, card) => circles.get(name)?.classList.toggle("focus", focus.includes(card)));
  const spot = arrows.get(current[0]) ?? circles.get(data.cards[focus[0]]?.name);
  if (spot && !byHand()) bringIntoView(spot, picture.parentElement);
}

// Scrolls one pane alone: scrollIntoView would move the page, and a notebook around it.
function bringIntoView(spot, pane) {
  const [inner, outer] = [spot.getBoundingClientRect(), pane.getBoundingClientRect()];
  if (inner.left < outer.left + 30 || inner.right > outer.right - 30) {
    pane.scrollLeft += (inner.left + inner.right - outer.left - outer.right) / 2;
  }
  if (inner.top < outer.top || inner.bottom > outer.bottom) {
    pane.scrollTop += (inner.top + inner.bottom - outer.top - outer.bottom) / 2;
  }
}

function showCards({ sent, beliefs, drawn }, focus) {
  cards.forEach((card, number) => {
    const [pieces, caveat] = byHand() ? storedBelief(number, sent) : [beliefs[number], ""];
    all(".belief", card).forEach((slot, k) => { slot.innerHTML = markup([pieces[k]]); });
    all(".drawn", card).forEach((slot, k) => { slot.innerHTML = drawn[number] ? markup([drawn[number][k]]) : ""; });
    card.classList.toggle("focus", focus.includes(number));
    card.querySelector("small")?.remove();
    if (caveat) card.append(Object.assign(document.createElement("small"), { textContent: caveat }));
  });
  if (cards[focus[0]]) bringIntoView(cards[focus[0]], byId("cards"));
}

// A node with many factors has too many subsets to store. It shows the largest that has arrived.
function storedBelief(card, sent) {
  const { inputs, beliefs } = data.cards[card];
  const key = inputs.map((edge) => (sent.get(edge) ? "1" : "0")).join("");
  if (key in beliefs) return [beliefs[key], ""];
  const size = (bits) => bits.replaceAll("0", "").length;
  const within = Object.keys(beliefs).filter((bits) => [...bits].every((bit, k) => bit <= key[k]));
  const best = within.reduce((a, b) => (size(b) > size(a) ? b : a));
  return [beliefs[best], `Shown for ${size(best)} of the ${size(key)} messages that have arrived.`];
}

function showEvidence({ sent, evidence, summed }) {
  const tiles = all("#terms li"), counted = data.terms.filter((edge) => sent.get(edge)).length;
  tiles.forEach((tile, k) => tile.classList.toggle("counted", summed || sent.get(data.terms[k]) === true));
  byId("sum").innerHTML = markup([evidence]);
  if (byHand() && !summed && tiles.length) byId("sum").textContent = `log evidence: ${counted} of ${tiles.length} terms`;
}

function showOffers({ sent }) {
  const offers = byId("offers"), hadFocus = offers.contains(document.activeElement);
  offers.replaceChildren();
  if (!byHand()) return;
  const ready = [...arrows.keys()].filter((edge) => isReady(edge, sent));
  offers.append(ready.length ? "Ready:" : "Every message is sent, and every belief is exact.");
  for (const edge of ready) {
    const button = Object.assign(document.createElement("button"), {
      innerHTML: edgeName(edge),
      ariaLabel: `Send ${data.edges[edge].ends.join(" to ")}`,
      onclick: () => sendByHand(edge),
    });
    offers.append(button);
  }
  if (hadFocus) offers.querySelector("button")?.focus({ preventScroll: true });
}

// A draw crosses two edges, one after the other.
function animate(edges, inTurn) {
  for (const token of all(".token")) token.remove();
  if (calm.matches) return;
  edges.forEach((edge, k) => {
    const track = arrows.get(edge).firstChild, token = document.createElementNS(picture.namespaceURI, "circle");
    const stops = [0, 0.25, 0.5, 0.75, 1].map((share) => track.getPointAtLength(share * track.getTotalLength()));
    token.setAttribute("class", "token");
    token.setAttribute("r", 5);
    token.setAttribute("opacity", 0);
    picture.append(token);
    const timing = { duration: inTurn ? 450 : 800, delay: inTurn && k ? 450 : 0, easing: "ease-in-out" };
    token.animate(stops.map(({ x, y }) => ({ transform: `translate(${x}px, ${y}px)`, opacity: 1 })), timing);
  });
}

function sendByHand(edge) {
  pause();
  const { sent, summed } = standing();
  frames.length = position + 1;
  frames.push({ sends: [data.edges[edge].send] });
  sent.set(edge, true);
  // The last message to the root keeps its own panel, and the evidence comes with it.
  if (!summed && data.terms.every((term) => sent.get(term))) {
    Object.assign(frames.at(-1), { evidence: data.total.evidence, roots: data.total.roots });
  }
  show(position + 1);
}

function clickEdge(button) {
  const edges = button.dataset.edges.split(" ").filter(Boolean).map(Number);
  const { sent } = standing();
  pause();
  if (!edges.length) return notify(["An observed variable stays fixed, so this edge carries no message."]);
  if (!byHand()) return jumpTo(edges);
  const ready = edges.find((edge) => isReady(edge, sent));
  if (ready !== undefined) return sendByHand(ready);
  const unsent = edges.filter((edge) => !sent.get(edge));
  const lines = unsent.map((edge) => `${edgeName(edge)} is not ready: it waits for ${waitsFor(edge, sent).map(edgeName).join(", ")}.`);
  notify(unsent.length ? lines : ["Both messages on this edge are sent."]);
  const awaited = unsent.flatMap((edge) => waitsFor(edge, sent));
  for (const [edge, arrow] of arrows) arrow.classList.toggle("awaited", awaited.includes(edge));
}

// Under a schedule, a click goes to the next message on that edge.
function jumpTo(edges) {
  const places = frames.flatMap((frame, step) =>
    (frame.sends ?? []).flatMap((send, k) => (edges.includes(send.edge) ? [[step, k]] : [])));
  const picked = byId("pick").selectedIndex;
  const next = places.find(([step, k]) => step > position || (step === position && k > picked));
  if (places.length) show(...(next ?? places[0]));
  else notify(["This schedule sends nothing along this edge."]);
}

function notify(lines) {
  byId("notice").innerHTML = lines.map((line) => `<p>${line}</p>`).join("");
}

function chooseSchedule() {
  frames = data.schedules[byId("schedule").selectedIndex];
  document.body.classList.toggle("by-hand", byHand());
  for (const button of all(".edge")) button.tabIndex = byHand() ? 0 : -1;
  go(byHand() ? frames.length - 1 : 0);
}

byId("schedule").onchange = chooseSchedule;
byId("pick").onchange = (event) => show(position, event.target.selectedIndex);
for (const button of all(".edge")) button.onclick = () => clickEdge(button);
chooseSchedule();
