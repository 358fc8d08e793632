// The page of a graph with cycles: a run of the library, by iteration or by message.
const turnsOn = data.edges.map(() => []);
data.turns.forEach((turn, number) => turnsOn[turn.send.edge].push(number));

const hand = {
  finished: "That is as far as this page goes by hand. Pick a schedule to see where it ends.",
  isDone: (edge, { times }) => times[edge] === turnsOn[edge].length,
  belief: (card, { times }) => [data.cards[card].beliefs[data.cards[card].inputs.map((edge) => times[edge])], ""],
  frame: (edge, { times }) => ({ sends: [data.turns[turnsOn[edge][times[edge]]].send] }),

  waitsFor(edge, { times }) {
    const edgeOf = (turn) => data.turns[turn].send.edge;
    const due = data.turns[turnsOn[edge][times[edge]]].after.filter((turn) => turn >= turnsOn[edgeOf(turn)][times[edgeOf(turn)]]);
    return [...new Set(due.map(edgeOf))];
  },
};

function showRest(state, { across }) {
  document.body.classList.toggle("opening", position === 0 && across !== undefined);
  for (const cursor of all(".cursor")) cursor.setAttribute("transform", `translate(${across ?? 0})`);
}

function chooseRun() {
  const schedule = byId("schedule").selectedIndex, byMessage = byHand() || byId("pace").value === "message";
  byId("pace").disabled = byHand();
  byId("damping").disabled = byId("progress").hidden = byMessage;
  if (byMessage) return follow(data.schedules[schedule], 0);
  // Another run opens at the same iteration, so that the two can be compared.
  const run = data.runs[schedule][byId("damping").selectedIndex], iteration = frames?.[position].iteration ?? 0;
  byId("residuals").innerHTML = run.residuals;
  byId("errors").innerHTML = run.errors;
  follow(run.frames, run.frames.findLastIndex((frame) => frame.iteration <= iteration));
}

picture.addEventListener("jump", () => {
  if (byId("pace").value === "message") return;
  byId("pace").value = "message";
  chooseRun();
});
byId("schedule").onchange = byId("damping").onchange = byId("pace").onchange = chooseRun;
chooseRun();
fit();
