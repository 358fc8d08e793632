// The page of a tree: each message is sent once, and the evidence builds up.
const hand = {
  finished: "Every message is sent, and every belief is exact.",
  isDone: (edge, { times }) => times[edge] > 0,
  waitsFor: (edge, { times }) => data.edges[edge].inputs.filter((input) => !times[input]),
  belief: (card, { sent }) => storedBelief(card, sent),

  // The last message to the root keeps its own panel, and the evidence comes with it.
  frame(edge, { sent, summed }) {
    const isLast = !summed && data.terms.every((term) => term === edge || sent.get(term));
    return { sends: [data.edges[edge].send], ...(isLast && { evidence: data.total.evidence, roots: data.total.roots }) };
  },
};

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

function showRest({ sent, evidence, summed }) {
  const tiles = all("#terms li"), counted = data.terms.filter((edge) => sent.get(edge)).length;
  tiles.forEach((tile, k) => tile.classList.toggle("counted", summed || sent.get(data.terms[k]) === true));
  const latest = tiles.findLast((tile) => tile.classList.contains("counted")) ?? tiles[0];
  if (latest) bringIntoView(latest, byId("terms"));
  byId("sum").innerHTML = markup([evidence]);
  if (byHand() && !summed && tiles.length) byId("sum").textContent = `log evidence: ${counted} of ${tiles.length} terms`;
}

byId("schedule").onchange = () => follow(data.schedules[byId("schedule").selectedIndex], 0);
byId("schedule").onchange();
fit();
