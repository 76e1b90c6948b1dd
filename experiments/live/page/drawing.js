// The map and the charts, redrawn as SVG from each frame. Names only ever become text nodes.

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

const line = (kind, [x1, y1], [x2, y2]) => shape("line", { class: kind, x1, y1, x2, y2 });
const label = (kind, [x, y], text) => shape("text", { class: kind, x, y }, text);
const span = (values, margin) => [Math.min(...values) - margin, Math.max(...values) + margin];

function box(kind, [x, y], [dx, dy]) {
  return shape("rect", { class: kind, x: x - dx, y: y - dy, width: 2 * dx, height: 2 * dy });
}

function placed([x, y, heading], node) {
  node.setAttribute("transform", `translate(${x} ${y}) rotate(${(heading * 180) / Math.PI})`);
  return node;
}

function car(kind, { length, width, overhang }) {
  const [tail, nose, side] = [-overhang, length - overhang, width / 2];
  const points = [[tail, side], [nose - side, side], [nose, 0], [nose - side, -side], [tail, -side]];
  return shape("polygon", { class: kind, points: points.join(" ") });
}

function cone(kind, { half, range }) {
  const [x, y] = [range * Math.cos(half), range * Math.sin(half)];
  return shape("path", { class: kind, d: `M0 0L${x} ${-y}A${range} ${range} 0 0 1 ${x} ${y}Z` });
}

// The part of the floor to show, in whole half metres so that it does not move with the cars.
function extent(layout, frame, wholeArena) {
  if (wholeArena) return [span(layout.arena.x, 0.2), span(layout.arena.y, 0.2)];
  const cameras = Object.values(frame.cameras).map((camera) => camera.pose);
  const points = [...layout.paths.flat(), ...Object.values(frame.cars), ...cameras];
  return [0, 1].map((axis) => {
    const [low, high] = span(points.map((point) => point[axis]), 0.25);
    return [Math.floor(2 * low) / 2, Math.ceil(2 * high) / 2];
  });
}

function floor({ arena: { x, y }, paths }) {
  const nodes = [shape("rect", { class: "arena", x: x[0], y: y[0], width: x[1] - x[0], height: y[1] - y[0] })];
  for (let at = Math.ceil(x[0]); at < x[1]; at++) nodes.push(line("grid", [at, y[0]], [at, y[1]]));
  for (let at = Math.ceil(y[0]); at < y[1]; at++) nodes.push(line("grid", [x[0], at], [x[1], at]));
  return [...nodes, ...paths.map((path) => shape("polyline", { class: "path", points: path.join(" ") }))];
}

export function drawMap(svg, layout, frame, wholeArena) {
  const { width, height } = svg.getBoundingClientRect();
  const [[left, right], [bottom, top]] = extent(layout, frame, wholeArena);
  const scale = Math.min(width / (right - left), height / (top - bottom));
  const [x0, y0] = [(width - scale * (left + right)) / 2, (height + scale * (bottom + top)) / 2];
  const world = shape("g", { transform: `translate(${x0} ${y0}) scale(${scale} ${-scale})` });
  const [targets, named] = [Object.values(frame.targets), new Map()];
  world.append(...floor(layout));
  for (const [name, { pose, sees }] of Object.entries(frame.cameras)) {
    const buyers = targets.filter((target) => target.bought.includes(name));
    world.append(
      placed(pose, cone(`cone ${buyers.length ? "bought" : sees ? "sees" : ""}`, layout.cameras[name])),
      ...buyers.map((target) => line("sale", pose, target.position)),
      shape("circle", { class: "camera", cx: pose[0], cy: pose[1], r: 6 / scale }),
    );
    named.set(name, pose);
  }
  for (const [name, pose] of Object.entries(frame.cars)) {
    world.append(placed(pose, car(layout.targets.includes(name) ? "car target" : "car", layout.cars[name])));
    named.set(name, pose);
  }
  for (const { position, certified, requested } of targets) {
    world.append(box("certified", position, certified));
    if (requested) world.append(box("requested", position, requested));
    world.append(shape("circle", { class: "estimate", cx: position[0], cy: position[1], r: 4 / scale }));
  }
  const names = [...named].map(([name, [x, y]]) =>
    label("label middle", [x0 + scale * x, y0 - scale * (y + 0.22) - 4], name));
  svg.replaceChildren(world, ...names, label("", [10, height - 10], "1 m grid"));
}

// A line through the rows, broken wherever a row has no value.
function trace(kind, rows, point) {
  const points = rows.map(point);
  const d = points.map((at, index) => (at ? `${points[index - 1] ? "L" : "M"}${at}` : "")).join("");
  return shape("path", { class: kind, d });
}

function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return Number((decade * [1, 1.5, 2, 3, 5, 10].find((step) => step * decade >= value)).toPrecision(2));
}

function chart(width, layout, title, rows, axis) {
  const height = layout.targets.length > 1 ? 110 : 164;
  const [left, right, top, bottom] = [42, width - 8, 34, height - 18];
  const end = Math.max(Math.min(layout.duration, layout.history), rows.at(-1)?.time ?? 0);
  const start = Math.max(0, end - layout.history);
  const sizes = rows.flatMap((row) => [row.error, row.certified, row.requested].map((v) => Math.abs(v?.[axis] ?? 0)));
  const limit = roundUp(Math.max(0.02, ...sizes));
  const x = (time) => left + ((right - left) * (time - start)) / (end - start);
  const y = (value) => (top + bottom - ((bottom - top) * value) / limit) / 2;
  const at = (key, sign) => (row) => row[key] && [x(row.time), y(sign * row[key][axis])];
  const svg = shape("svg", { height, role: "img", "aria-label": title });
  for (const value of [-limit, 0, limit]) {
    svg.append(line("grid", [left, y(value)], [right, y(value)]), label("end", [left - 5, y(value) + 4], value));
  }
  const tick = Math.ceil(roundUp((end - start) / 8));
  for (let time = Math.ceil(start / tick) * tick; time <= end; time += tick) {
    svg.append(label(x(time) > right - 10 ? "end" : "middle", [x(time), bottom + 13], `${time} s`));
  }
  const band = [...rows.map(at("certified", 1)), ...rows.map(at("certified", -1)).reverse()];
  svg.append(shape("polygon", { class: "certified", points: band.join(" ") }));
  const phases = layout.phases.filter((phase) => phase.at >= start && phase.at < end);
  for (const [index, { at: time, name }] of phases.entries()) {
    const room = x(phases[index + 1]?.at ?? end) - x(time) - 4;
    const caption = shape("svg", { x: x(time) + 4, y: top - 16, width: Math.max(0, room), height: 16 }); // clips its text
    caption.append(label("", [0, 12], name));
    svg.append(line("grid", [x(time), top - 14], [x(time), bottom]), caption);
  }
  svg.append(
    ...[1, -1].map((sign) => trace("requested", rows, at("requested", sign))),
    trace("error", rows, at("error", 1)),
    label("label", [left, 13], title),
  );
  return svg;
}

export function drawCharts(parent, layout, errors) {
  const charts = layout.targets.flatMap((name) => {
    const rows = errors.filter((row) => row.target === name);
    return ["x", "y"].map((axis, index) => chart(parent.clientWidth, layout, `${name}: ${axis}, m`, rows, index));
  });
  parent.replaceChildren(...charts);
}
