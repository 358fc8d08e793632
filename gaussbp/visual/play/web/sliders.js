// A slider multiplies the sd of some factors: by 1/100 to 100, with zero and flat at its two ends.
const NOTCHES = 80, PER_TENFOLD = 20;

const scaleAt = (notch) => (notch === 0 ? 0 : notch === NOTCHES ? null : 100 ** ((notch - NOTCHES / 2) / PER_TENFOLD));
function notchOf(scale) {
  if (!scale) return scale === null ? NOTCHES : 0;
  return clamp(Math.round(NOTCHES / 2 + (PER_TENFOLD * Math.log10(scale)) / 2), 1, NOTCHES - 1);
}

// `target` names a factor or a group, and `factors()` gives its nodes.
function slider(title, target, factors) {
  const input = html("input", { type: "range", min: 0, max: NOTCHES, ariaLabel: `Noise: ${title}` });
  const output = html("output", { ariaLive: "off" });
  let gesture = newGesture(), asked = 0;
  const row = html("div", { className: "slider" }, html("span", { title }, title), input, output);
  input.onchange = () => { gesture = newGesture(); };
  input.oninput = async () => {
    asked += 1;
    await ask({ do: "scale", ...target, scale: scaleAt(Number(input.value)), gesture });
    asked -= 1;
  };
  row.update = () => {
    const own = factors(), sds = own.map((f) => (f.scale === null ? Infinity : f.unit * Math.sqrt(f.scale)));
    const [low, high] = span(sds).map((sd) => (sd === Infinity ? "flat" : short(sd, 2)));
    const words = low === "flat" ? low : high === "0" ? "exactly 0" : `sd ${low === high ? low : `${low}–${high}`}`;
    say(output, (input.ariaValueText = words));
    if (!asked) input.value = notchOf(own[0].scale);
  };
  return row;
}

function drawSliders() {
  const holder = byId("sliders"), key = JSON.stringify(outline.groups);
  if (holder.key !== key) {
    const members = (group) => () => [...nodes.values()].filter((node) => node.group === group);
    holder.replaceChildren(...outline.groups.map(([group, title]) => slider(title, { group }, members(group))));
    holder.key = key;
  }
  for (const row of holder.children) row.update();
}
