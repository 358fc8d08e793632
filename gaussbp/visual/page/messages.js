// Messages on the graph, and beliefs on the cards. It keeps track of what was sent, and does no
// algebra. A page's own script follows, with `showRest`, and the `hand` that rules doing it yourself.
const picture = document.querySelector("#graph svg");
const cards = all(".card");
const arrows = new Map(all(".arrow").map((arrow) => [Number(arrow.dataset.edge), arrow]));
const circles = new Map(all(".picture .variable").map((node) => [node.firstChild.textContent, node]));
const calm = matchMedia("(prefers-reduced-motion: reduce)");

const OFFERS = 12; // buttons; the graph marks all that are ready
const RIBBON = 12; // width over height, past which a whole graph is too small to read

const byHand = () => byId("schedule").selectedIndex === byId("schedule").length - 1;
const edgeName = (edge) => markup([data.edges[edge].name]);

// What the frames up to the present one add up to.
function standing() {
  const state = { sent: new Map(), times: data.edges.map(() => 0), beliefs: {}, drawn: {}, evidence: null, summed: false };
  for (const frame of frames.slice(0, position + 1)) {
    for (const send of frame.sends ?? []) {
      state.sent.set(send.edge, send.final);
      state.times[send.edge] += 1;
    }
    Object.assign(state.beliefs, frame.beliefs);
    Object.assign(state.drawn, frame.drawn);
    state.evidence = frame.evidence ?? state.evidence;
    state.summed ||= "roots" in frame;
  }
  if (frames[position].iteration) for (const edge of arrows.keys()) state.sent.set(edge, false);
  return state;
}

const isReady = (edge, state) => !hand.isDone(edge, state) && !hand.waitsFor(edge, state).length;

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
  showRest(state, frame);
  showCards(state, focus);
  showOffers(state);
  animate(moving, "along" in frame);
}

function showControls(frame, picked) {
  showPosition(`${frame.iteration ?? position} of ${frames.at(-1).iteration ?? frames.length - 1}`);
  const sends = frame.sends ?? [];
  byId("among").hidden = sends.length < 2;
  byId("pick").replaceChildren(...sends.map((send) => new Option(data.edges[send.edge].ends.join(" → "))));
  byId("pick").selectedIndex = picked;
}

function showGraph(state, current, focus) {
  for (const [edge, arrow] of arrows) {
    arrow.classList.toggle("final", state.sent.get(edge) === true);
    arrow.classList.toggle("provisional", state.sent.get(edge) === false);
    arrow.classList.toggle("ready", byHand() && isReady(edge, state));
    arrow.classList.toggle("now", current.includes(edge));
    arrow.classList.remove("awaited");
  }
  data.cards.forEach(({ name }, card) => circles.get(name)?.classList.toggle("focus", focus.includes(card)));
  const spot = arrows.get(current[0]) ?? circles.get(data.cards[focus[0]]?.name);
  if (spot) bringIntoView(spot, picture.parentElement);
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

function showCards(state, focus) {
  const { beliefs, drawn } = state;
  cards.forEach((card, number) => {
    const [pieces, caveat] = byHand() ? hand.belief(number, state) : [beliefs[number], ""];
    all(".belief", card).forEach((slot, k) => { slot.innerHTML = markup([pieces[k]]); });
    all(".drawn", card).forEach((slot, k) => { slot.innerHTML = drawn[number] ? markup([drawn[number][k]]) : ""; });
    card.classList.toggle("focus", focus.includes(number));
    card.querySelector("small")?.remove();
    if (caveat) card.append(Object.assign(document.createElement("small"), { textContent: caveat }));
  });
  if (cards[focus[0]]) bringIntoView(cards[focus[0]], byId("cards"));
}

// The cards shrink until all are in view: first their width, and then what they say.
function fitCards() {
  const pane = byId("cards");
  for (const size of ["", "narrow", "brief", "brief tiny"]) {
    pane.className = size;
    if (pane.scrollHeight <= pane.clientHeight + 1) break;
  }
}

function showOffers(state) {
  const offers = byId("offers"), hadFocus = offers.contains(document.activeElement);
  offers.replaceChildren();
  if (!byHand()) return;
  const ready = [...arrows.keys()].filter((edge) => isReady(edge, state));
  offers.append(ready.length ? "Ready:" : hand.finished);
  for (const edge of ready.slice(0, OFFERS)) {
    const button = Object.assign(document.createElement("button"), {
      innerHTML: edgeName(edge),
      ariaLabel: `Send ${data.edges[edge].ends.join(" to ")}`,
      onclick: () => sendByHand([edge]),
    });
    offers.append(button);
  }
  if (ready.length > OFFERS) offers.append(`and ${ready.length - OFFERS} more, marked on the graph`);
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

function sendByHand(edges) {
  pause();
  frames.length = position + 1;
  for (const edge of edges) {
    frames.push(hand.frame(edge, standing()));
    position += 1;
  }
  show(position);
}

// A message, after all that it waits for, directly or not.
function withAwaited(edge, state) {
  const order = [], waiting = [edge];
  while (waiting.length) {
    const [first] = hand.waitsFor(waiting.at(-1), state);
    if (first !== undefined) {
      waiting.push(first);
    } else {
      order.push(waiting.pop());
      state.times[order.at(-1)] += 1;
    }
  }
  return order;
}

function clickEdge(button) {
  const edges = button.dataset.edges.split(" ").filter(Boolean).map(Number);
  const state = standing();
  pause();
  if (!edges.length) return notify(["An observed variable stays fixed, so this edge carries no message."]);
  if (!byHand()) return jumpTo(edges);
  const unsent = edges.filter((edge) => !hand.isDone(edge, state)).sort((a, b) => state.times[a] - state.times[b]);
  const ready = unsent.find((edge) => isReady(edge, state));
  if (ready !== undefined) return sendByHand([ready]);
  const lines = unsent.map((edge) =>
    `${edgeName(edge)} is not ready: it waits for ${hand.waitsFor(edge, state).map(edgeName).join(", ")}. <button>Send these, then it</button>`);
  notify(unsent.length ? lines : ["Both messages on this edge are sent."]);
  all("#notice button").forEach((offer, k) => { offer.onclick = () => sendByHand(withAwaited(unsent[k], state)); });
  const awaited = unsent.flatMap((edge) => hand.waitsFor(edge, state));
  for (const [edge, arrow] of arrows) arrow.classList.toggle("awaited", awaited.includes(edge));
}

// Under a schedule, a click goes to the next message on that edge.
function jumpTo(edges) {
  picture.dispatchEvent(new Event("jump"));
  const places = frames.flatMap((frame, step) =>
    (frame.sends ?? []).flatMap((send, k) => (edges.includes(send.edge) ? [[step, k]] : [])));
  const picked = byId("pick").selectedIndex;
  const next = places.find(([step, k]) => step > position || (step === position && k > picked));
  if (places.length) show(...(next ?? places[0]));
  else notify(["This schedule sends nothing along this edge."]);
}

function notify(lines) {
  byId("notice").innerHTML = lines.map((line) => `<p>${line}</p>`).join("");
  byId("step").scrollTop = 0;
}

function follow(chosen, step) {
  frames = chosen;
  document.body.classList.toggle("by-hand", byHand());
  for (const button of all(".edge")) button.tabIndex = byHand() ? 0 : -1;
  go(byHand() ? frames.length - 1 : step);
}

// The graph fits its pane. Where that makes it small, the reader may enlarge it.
function fit() {
  const isEnlarged = byId("graph").classList.contains("enlarged");
  byId("enlarge").hidden = !isEnlarged && picture.getScreenCTM()?.a >= 0.75;
  fitCards();
}

function toggleEnlarged() {
  byId("enlarge").ariaPressed = byId("graph").classList.toggle("enlarged");
}

if (picture.viewBox.baseVal.width > RIBBON * picture.viewBox.baseVal.height) toggleEnlarged();
byId("enlarge").onclick = () => {
  toggleEnlarged();
  show(position, Math.max(0, byId("pick").selectedIndex));
};
byId("pick").onchange = (event) => show(position, event.target.selectedIndex);
for (const button of all(".edge")) button.onclick = () => clickEdge(button);
new ResizeObserver(() => requestAnimationFrame(fit)).observe(document.querySelector("main"));
