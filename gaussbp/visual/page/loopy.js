// The page of a graph with cycles: one frame for each iteration of a run that the library made.
const cards = all(".card");
let run;

function show(step) {
  position = Math.max(0, Math.min(step, frames.length - 1));
  const { iteration, across, panel, beliefs } = frames[position];
  showPosition(`${iteration} of ${frames.at(-1).iteration}`);
  byId("panel").innerHTML = markup([panel]);
  byId("spoken").textContent = document.querySelector(".meaning").textContent;
  cards.forEach((card, number) =>
    all(".belief", card).forEach((slot, k) => { slot.innerHTML = markup([beliefs[number][k]]); }));
  for (const cursor of all(".cursor")) cursor.setAttribute("transform", `translate(${across})`);
}

// Another run opens at the same iteration, so that the two can be compared.
function chooseRun() {
  const iteration = frames?.[position].iteration ?? 0;
  run = data.runs[byId("schedule").selectedIndex][byId("damping").selectedIndex];
  frames = run.frames;
  byId("residuals").innerHTML = run.residuals;
  byId("errors").innerHTML = run.errors;
  go(frames.findLastIndex((frame) => frame.iteration <= iteration));
}

byId("schedule").onchange = byId("damping").onchange = chooseRun;
chooseRun();
