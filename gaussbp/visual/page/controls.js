// Steps through frames that the library computed. A page's own script follows, and defines `show`.
"use strict";

const byId = (id) => document.getElementById(id);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const data = JSON.parse(byId("data").textContent);
const markup = (pieces) => pieces.map((piece) => data.pieces[piece]).join("");

const BEAT = 1600; // milliseconds between steps while playing

let frames, position, timer = null;

function showPosition(words) {
  const last = frames.length - 1;
  Object.assign(byId("scrub"), { max: last, value: position, ariaValueText: `Step ${words}` });
  byId("count").textContent = words;
  byId("back").ariaDisabled = position === 0;
  byId("next").ariaDisabled = position === last;
}

function pause() {
  clearInterval(timer);
  timer = null;
  byId("play").textContent = "Play";
  byId("spoken").ariaLive = "polite";
}

function togglePlay() {
  if (timer !== null) return pause();
  const advance = () => {
    show(position + 1);
    if (position === frames.length - 1) pause();
  };
  timer = setInterval(advance, BEAT);
  byId("play").textContent = "Pause";
  byId("spoken").ariaLive = "off";
  if (position === frames.length - 1 && position) show(0);
  else advance();
}

function go(step) {
  pause();
  show(step);
}

function setTheme(dark) {
  document.documentElement.classList.toggle("dark", dark);
  byId("theme").ariaPressed = dark;
}

byId("back").onclick = () => go(position - 1);
byId("next").onclick = () => go(position + 1);
byId("play").onclick = togglePlay;
byId("scrub").oninput = (event) => go(Number(event.target.value));
byId("theme").onclick = () => setTheme(!document.documentElement.classList.contains("dark"));

document.addEventListener("keydown", (event) => {
  const { target, key } = event;
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  if (target.matches("select") && !["ArrowLeft", "ArrowRight"].includes(key)) return;
  if (target.matches(".scroll") && target.scrollWidth > target.clientWidth) return;
  const pressEdge = target.matches(".edge") ? () => target.onclick() : undefined;
  const action = {
    ArrowLeft: () => go(position - 1),
    ArrowRight: () => go(position + 1),
    Home: () => go(0),
    End: () => go(frames.length - 1),
    Enter: pressEdge,
    " ": target.matches("button") ? undefined : pressEdge ?? togglePlay,
  }[key];
  if (!action) return;
  event.preventDefault();
  action();
});

// Without a mathematics font, Chromium leaves subscripts on the baseline.
const [base, script] = all("#probe mi").map((letter) => letter.getBoundingClientRect());
document.body.classList.toggle("no-math-font", script.bottom - base.bottom < 0.1 * base.height);

const night = matchMedia("(prefers-color-scheme: dark)");
night.onchange = () => setTheme(night.matches);
setTheme(night.matches);

// In a notebook, the frame grows with the page. It never shrinks, so the cells below keep still.
if (window.frameElement) {
  let height = 0, width = 0;
  new ResizeObserver(() => {
    const box = document.body.getBoundingClientRect();
    height = Math.max(Math.abs(box.width - width) > 30 ? 0 : height, Math.ceil(box.height));
    width = box.width;
    requestAnimationFrame(() => { window.frameElement.style.height = `${height}px`; });
  }).observe(document.body);
}
