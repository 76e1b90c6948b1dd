// Follows the stream of frames, says how the run stands, and works the stop button.
import { drawCharts, drawMap } from "./drawing.js";

const LOST_AFTER_MS = 1500;
const BY_HAND = "If a car still moves, run “testbed estop” or cut its power.";

const $ = (id) => document.getElementById(id);
const token = () => location.hash.slice(1);
const stream = new EventSource("frames");
let layout, frame, stopFailure;
let [errors, heard, wholeArena, outdated] = [[], performance.now(), false, false];

function element(tag, text, kind = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className: kind });
}

const isLost = () => !frame?.closed && performance.now() - heard > LOST_AFTER_MS;

function stage() {
  if (frame?.ended) return frame.ended.status === "completed" ? "Completed" : "Aborted";
  if (isLost()) return "Connection lost";
  if (!frame) return "Connecting";
  if (frame.closed) return "Runner gone";
  if (frame.hold) return "Holding";
  if (frame.time === null || frame.time < 0) return "Getting ready";
  const phase = layout.phases.findLast(({ at }) => at <= frame.time);
  return phase ? `Running: ${phase.name}` : "Running";
}

function* banners() {
  if (stopFailure) yield ["bad", `The stop was not confirmed. ${stopFailure} ${BY_HAND}`];
  for (const { kind, text } of frame?.notices ?? []) if (kind === "alarm") yield ["bad", `ALARM: ${text}!`];
  if (frame?.ended?.status === "completed") yield ["good", "The run has ended. Its report is in the run's folder."];
  else if (frame?.ended) yield ["bad", `The run was aborted: ${frame.ended.reason}`];
  else if (frame?.closed) yield ["bad", `The runner is gone, so the cars stop by themselves. ${BY_HAND}`];
  else if (!frame && stream.readyState === EventSource.CLOSED) {
    yield ["note", "Too many pages show this run. Close one and reload; the button here works meanwhile."];
  } else if (isLost()) yield ["bad", `The connection is lost, and this picture is old. ${BY_HAND}`];
  if (frame?.hold && !frame.ended && !frame.closed) {
    yield ["warning", `The cars wait, and may DRIVE ON BY THEMSELVES. Press STOP before anyone goes in.\n${frame.hold}`];
  }
  if (frame?.stopped_by) {
    yield ["note", `The emergency stop is engaged. When it is safe, run “testbed estop --release” in ${layout.folder}`];
  }
  if (!token()) yield ["note", "The stop button needs the token: open the whole address that the run printed."];
}

function showStatus() {
  const lines = [...banners()];
  if (lines.map(([, text]) => text).join("") !== $("banners").textContent) {
    $("banners").replaceChildren(...lines.map(([kind, text]) => element("p", text, kind)));
  }
  $("stage").textContent = stage();
  $("stop").disabled = !token() || Boolean(frame?.closed);
  document.title = `${stage()} · ${layout?.name ?? "live view"}`;
  document.body.classList.toggle("stale", !frame?.ended && (isLost() || Boolean(frame?.closed)));
}

function agentRow({ name, state, detail, clock }) {
  const misses = frame.targets[name]?.misses;
  const row = element("tr", "");
  row.append(
    element("td", name),
    element("td", state, `state ${state}`),
    element("td", misses ? `${detail}; ${misses} answers missed` : detail),
    element("td", clock == null ? "" : (1000 * clock).toFixed(2)),
    element("td", layout.sellers.includes(name) ? (frame.ledger[name] ?? 0).toFixed(1) : ""),
  );
  return row;
}

function draw() {
  outdated = false;
  const time = Math.min(Math.max(frame.time ?? 0, 0), layout.duration);
  $("clock").textContent = `${time.toFixed(1)} of ${layout.duration} s`;
  $("progress").value = time / layout.duration;
  $("agents").replaceChildren(...frame.agents.map(agentRow));
  const warnings = frame.notices.filter(({ kind }) => kind !== "alarm" && kind !== "safety");
  $("notices").replaceChildren(...warnings.map(({ text }) => element("li", text)));
  drawCharts($("charts"), layout, errors);
  drawMap($("map"), layout, frame, wholeArena);
}

// Rests for twice as long as each picture took, so that a slow browser always has time for the button.
async function keepDrawing() {
  for (;;) {
    await new Promise(requestAnimationFrame);
    const began = performance.now();
    if (frame && outdated) draw();
    await new Promise(requestAnimationFrame);
    await new Promise((wake) => setTimeout(wake, Math.min(2 * (performance.now() - began), 1000)));
  }
}

stream.addEventListener("layout", ({ data }) => {
  [layout, errors] = [JSON.parse(data), []];
  $("name").textContent = layout.name;
  $("settings").textContent = layout.settings.join(" · ");
});

stream.addEventListener("frame", ({ data }) => {
  [frame, heard] = [JSON.parse(data), performance.now()];
  layout.phases = frame.phases ?? layout.phases;
  errors.push(...frame.errors);
  errors = errors.filter((row) => row.time >= errors.at(-1).time - layout.history);
  if (frame.closed) stream.close();
  showStatus();
  outdated = true;
});

$("stop").addEventListener("click", async () => {
  try {
    const request = { method: "POST", headers: { "X-Token": token() }, signal: AbortSignal.timeout(3000) };
    const answer = await fetch("stop", request);
    stopFailure = answer.ok ? null : await answer.text();
  } catch {
    stopFailure = "The live view does not answer.";
  }
  showStatus();
});

$("zoom").addEventListener("click", () => {
  wholeArena = !wholeArena;
  $("zoom").textContent = wholeArena ? "Close up" : "Whole arena";
  outdated = true;
});

addEventListener("resize", () => (outdated = true));
setInterval(showStatus, 250);
keepDrawing();
