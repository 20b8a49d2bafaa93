// The map of both networks.

const {places, branches} = data;
const SIDES = {
  buses: {noun: "Bus", key: "bus", branch: "power", symbol: "circle", colour: "#2a6fb0", potential: "voltage", unit: "p.u.",
    decimals: 3, shades: ["#b9cfe4", "#6f9fcc", "#1f5a94"], scale: [[0, "#123c66"], [1, "#eaf3fb"]]},
  nodes: {noun: "Gas node", key: "gas node", branch: "gas", symbol: "square", colour: "#b36b0c", potential: "pressure", unit: "bar",
    decimals: 2, shades: ["#f2d9a8", "#e3ac48", "#96600d"], scale: [[0, "#6b3d00"], [1, "#fff3dc"]]},
  points: {noun: "Point", key: "other carrier", symbol: "diamond", colour: "#7b5ea7"},
};
const RED = "#d7191c", GREEN = "#12a06a";
const MOST_NAMED = 100, MOST_WITH_ARROWS = 160;
const bends = bendParallelBranches();
const hiddenByKey = new Set();
let marked = null, mapRange = null;

// The middle of each branch, set aside where several join the same two places.
function bendParallelBranches() {
  const groups = new Map(), middles = [];
  branches.from.forEach((from, i) => {
    const key = [from, branches.to[i]].sort((a, b) => a - b).join();
    if (branches.units.some((units) => units[i] > 0)) groups.set(key, [...groups.get(key) ?? [], i]);
  });
  for (const [key, members] of groups) {
    const [a, b] = key.split(","), dx = places.x[b] - places.x[a], dy = places.y[b] - places.y[a];
    members.forEach((i, k) => {
      const aside = (k - (members.length - 1) / 2) * Math.min(0.1, 0.4 / members.length);
      middles[i] = [places.x[a] + dx / 2 - aside * dy, places.y[a] + dy / 2 + aside * dx];
    });
  }
  return middles;
}

// A quantity of a branch or a place, in the chosen snapshot or at its worst.
function state(name, i) {
  const count = (["flow", "loading", "hours"].includes(name) ? branches : places).name.length;
  if (chosen.level === null) return data.extremes[name].values[chosen.year * count + i];
  return data.states[name].values[((chosen.year * data.views.length + chosen.view) * count + i) * data.kept.length + chosen.level];
}

const shown = (name, i) => digits(Math.abs(state(name, i)), (chosen.level === null ? data.extremes : data.states)[name].decimals);
const isSummary = () => chosen.level === null && data.levels.length * data.views.length > 1;

function branchText(i, builds) {
  const flow = state("flow", i), ends = [branches.from[i], branches.to[i]].map((place) => plain(places.name[place]));
  const [from, to] = flow < 0 ? ends.reverse() : ends, units = branches.units[chosen.year][i];
  const lines = [`<b>${branches.noun[i]} ${plain(branches.name[i])}</b>` + (units > 1 && units % 1 === 0 ? ` (${units} in parallel)` : "")];
  if (Number.isNaN(flow)) return [...lines, `out of service, between ${from} and ${to}`, ...builds].join("<br>");
  const highest = isSummary() ? "highest " : "";
  lines.push(`${highest}flow: ${shown("flow", i)} MW from ${from} to ${to}`);
  lines.push(Number.isNaN(state("loading", i)) ? "no flow limit" : `${highest}loading: ${shown("loading", i)}%`);
  if (isSummary() && state("loading", i) >= data.at_limit) lines.push(`at its limit: ${state("hours", i) ? shown("hours", i) : "under 1"} h`);
  return [...lines, ...builds].join("<br>");
}

function placeText(i, builds) {
  const side = SIDES[places.side[i]], lines = [`<b>${side.noun} ${plain(places.name[i])}</b>`];
  if (!Number.isNaN(state("potential", i))) {
    const [low, high] = places.limits[i], ends = isSummary() ? ["potential", "highest"] : ["potential"];
    const range = ends.map((name) => digits(state(name, i), side.decimals)).join(" to ");
    const limits = high === null ? `at least ${digits(low, 3)}` : `limits ${digits(low, 3)} to ${digits(high, 3)}`;
    lines.push(`${side.potential}: ${range} ${side.unit} (${limits})`);
  }
  if (!Number.isNaN(state("price", i))) lines.push(`${isSummary() ? "mean " : ""}price: ${digits(state("price", i), 2)} $/MWh`);
  for (const [name, label] of [["supply", "supply"], ["use", "use"], ["shed", "load shed"], ["heat_shed", "heat load shed"]]) {
    if (state(name, i) > 0) lines.push(`${isSummary() ? "highest " : ""}${label}: ${shown(name, i)} MW`);
  }
  return [...lines, ...builds].join("<br>");
}

const ends = (i) => [branches.from[i], branches.to[i]].map((place) => [places.x[place], places.y[place]]);
const path = (i) => [ends(i)[0], bends[i], ends(i)[1]];

function lineTrace(name, paths, line, more = {}) {
  const coordinate = (axis) => paths.flatMap((points) => [...points.map((point) => point[axis]), null]);
  return {uid: name.replace(/\W/g, ""), name, x: coordinate(0), y: coordinate(1), mode: "lines", line, hoverinfo: "skip", ...more};
}

function markerTrace(name, members, marker, more = {}) {
  const [x, y] = [places.x, places.y].map((values) => members.map((i) => values[i]));
  return {uid: name.replace(/\W/g, ""), name, x, y, mode: "markers", marker, hoverinfo: "skip", ...more};
}

function branchTraces(there, width) {
  const traces = [], limit = data.at_limit, loading = (i) => state("loading", i);
  const add = (name, members, line) => members.length && traces.push(lineTrace(name, members.map(path), line));
  const running = there.filter((i) => !Number.isNaN(state("flow", i)));
  add("out of service", there.filter((i) => Number.isNaN(state("flow", i))), {color: "#8a929b", width: 1, dash: "dashdot"});
  for (const [name, side] of Object.entries(SIDES)) {
    const own = running.filter((i) => branches.side[i] === name), wider = width * (name === "nodes" ? 1.4 : 1);
    if (!own.length) continue;
    add(`${side.branch}, no flow limit`, own.filter((i) => Number.isNaN(loading(i))), {color: side.shades[1], width: wider, dash: "6px,3px"});
    [[0, 50], [50, 80], [80, limit]].forEach(([low, high], k) => add(
      `${side.branch}, loaded ${low} to ${Math.ceil(high)}%`, own.filter((i) => loading(i) >= low && loading(i) < high), {color: side.shades[k], width: wider * (1 + k / 4)}));
  }
  add("at its limit", running.filter((i) => loading(i) >= limit), {color: RED, width: width * 1.5 + 1});
  return traces;
}

// Plotly finds points and not lines, so each branch has markers along it. In a close view, the middle one is an arrow.
function branchMarkers(visible, texts) {
  const close = visible.length <= MOST_WITH_ARROWS, trace = {x: [], y: [], hovertext: []}, angle = [], opacity = [];
  for (const i of visible) {
    const [from, middle, to] = path(i), flow = state("flow", i), text = branchText(i, texts.get(`branch${i}`) ?? []);
    const between = (end) => [(end[0] + middle[0]) / 2, (end[1] + middle[1]) / 2];
    for (const point of close ? [middle, between(from), between(to)] : [middle]) {
      trace.x.push(point[0]);
      trace.y.push(point[1]);
      trace.hovertext.push(text);
      angle.push(Math.atan2(to[0] - from[0], to[1] - from[1]) * 180 / Math.PI + (flow < 0 ? 180 : 0));
      opacity.push(close && point === middle && Math.abs(flow) > 0 ? 0.75 : 0);
    }
  }
  const marker = close ? {symbol: "arrow-wide", size: 8, color: "#39424e", angle, opacity} : {size: 4, opacity: 0};
  return {...trace, uid: "branches", mode: "markers", marker, hoverinfo: "text", showlegend: false};
}

// The places whose names have room. A gas node's stands below it, and any other's above.
function named(visible) {
  const spans = mapRange?.map(([low, high]) => high - low) ?? [places.x, places.y].map((values) => values.reduce((a, b) => Math.max(a, b)) + 0.12);
  const pixels = Math.min((byId("map").clientWidth - 100) / (spans[0] || 1), (byId("map").clientHeight - 80) / (spans[1] || 1)), taken = [];
  return new Set(visible.filter((i) => {
    const [x, y, width] = [places.x[i] * pixels, places.y[i] * pixels + (places.side[i] === "nodes" ? -14 : 14), 7 * Math.min(places.name[i].length, 18)];
    if (taken.some(([left, top, other]) => Math.abs(x - left) < (width + other) / 2 && Math.abs(y - top) < 13)) return false;
    return taken.push([x, y, width]);
  }));
}

function placeTraces(visible, texts) {
  const count = visible.length, withName = named(count <= MOST_NAMED ? visible : []);
  const size = count <= 20 ? 17 : count <= MOST_NAMED ? 10 : count <= 300 ? 7 : 4.5, by = byId("colouring").value;
  const traces = [], all = positions(places.name.length);
  let bars = 0;
  // Squares are larger and lie below, so a gas node shows round a bus at the same site.
  for (const name of ["nodes", "buses", "points"]) {
    const side = SIDES[name], members = all.filter((i) => places.side[i] === name);
    if (!members.length) continue;
    const marker = {symbol: side.symbol, size: size + 2 * (name === "nodes"), color: "white", line: {color: side.colour, width: size > 8 ? 1.5 : 0.5}};
    const values = members.map((i) => by && side.scale ? state(by, i) : NaN), known = values.filter((value) => !Number.isNaN(value));
    if (known.length) {
      const [low, high] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b)));
      const margin = high > low ? 0 : Math.abs(low) / 100 || 1;
      const title = by === "price" ? `${side.branch} price, $/MWh` : `${side.potential}, ${side.unit}`;
      Object.assign(marker, {
        color: values, colorscale: side.scale, reversescale: by === "price", cmin: low - margin, cmax: high + margin, showscale: true,
        colorbar: {title: {text: (isSummary() ? by === "price" ? "mean " : "lowest " : "") + title, side: "right"},
          len: 0.44, y: 0.27 + 0.46 * bars++, thickness: 10, outlinewidth: 0},
      });
    }
    traces.push(markerTrace(side.key, members, marker, {
      mode: count <= MOST_NAMED ? "markers+text" : "markers",
      text: members.map((i) => withName.has(i) ? plain(places.name[i], 18) : ""),
      textposition: name === "nodes" ? "bottom center" : "top center", textfont: {size: 11, color: FONT.color, shadow: "0 0 3px white, 0 0 2px white"},
      hoverinfo: "text", hovertext: members.map((i) => placeText(i, texts.get(`place${i}`) ?? [])),
    }));
  }
  const shedding = all.filter((i) => state("shed", i) + state("heat_shed", i) > 0.001);
  if (shedding.length) traces.push(markerTrace("load shed", shedding, {symbol: "circle-open", size: size + 9, color: RED, line: {width: 2}}));
  if (marked) traces.push({uid: "found", x: [marked[0]], y: [marked[1]], mode: "markers", hoverinfo: "skip", showlegend: false,
    marker: {symbol: "circle-open", size: 38, color: "black", line: {width: 2}}});
  return [traces, size];
}

function drawMap() {
  const [[left, right], [bottom, top]] = mapRange ?? [[-Infinity, Infinity], [-Infinity, Infinity]];
  const isVisible = (x, y) => x >= left && x <= right && y >= bottom && y <= top;
  const visible = positions(places.name.length).filter((i) => isVisible(places.x[i], places.y[i]));
  const width = visible.length <= 20 ? 2.4 : visible.length <= 300 ? 1.7 : 0.9;
  const there = positions(branches.name.length).filter((i) => branches.units[chosen.year][i] > 0);
  const builds = data.builds.filter((build) => build.years.includes(chosen.year)), texts = new Map(), spent = new Map();
  for (const build of builds) {
    const key = "branch" in build ? `branch${build.branch}` : `place${build.place}`;
    texts.set(key, [...texts.get(key) ?? [], `new ${plain(build.text, 110)}`]);
    if ("place" in build) spent.set(build.place, (spent.get(build.place) ?? 0) + build.cost);
  }
  const [ofPlaces, size] = placeTraces(visible, texts), most = Math.max(...spent.values(), 1e-9);
  const joined = new Map(data.couplings.filter((pair) => pair[2][chosen.year]).map(([a, b]) => [`${a} ${b}`, [a, b]]));
  const traces = [
    lineTrace("plant between two places", [...joined.values()].map((pair) => pair.map((i) => [places.x[i], places.y[i]])),
      {color: "#7b5ea7", width: 1, dash: "dot"}, {opacity: 0.6}),
    lineTrace("new branch", builds.filter((build) => bends[build.branch]).map((build) => path(build.branch)),
      {color: GREEN, width: 12}, {opacity: visible.length > 300 ? 0.8 : 0.45}),
    markerTrace("new plant, by cost", [...spent.keys()],
      {color: GREEN, opacity: 0.45, line: {width: 0}, size: [...spent.values()].map((cost) => size + 6 + 18 * Math.sqrt(cost / most))}),
    ...branchTraces(there, width),
    branchMarkers(there.filter((i) => path(i).some((point) => isVisible(...point))), texts),
    ...ofPlaces,
  ].filter((trace) => trace.x.length).map((trace) => ({...trace, visible: hiddenByKey.has(trace.name) ? "legendonly" : true}));

  const axis = (k, values) => ({visible: false, range: mapRange?.[k] ?? [-0.06, values.reduce((a, b) => Math.max(a, b)) + 0.06]});
  const layout = {
    font: FONT, margin: {l: 5, r: 5, t: 5, b: 5}, dragmode: "pan", hovermode: "closest", hoverlabel: {align: "left", bgcolor: "white"},
    xaxis: axis(0, places.x), yaxis: {...axis(1, places.y), scaleanchor: "x"},
    showlegend: true, legend: {orientation: "h", y: 0, yanchor: "top", itemsizing: "trace", itemdoubleclick: false},
  };
  const worst = `worst of all ${digits(data.levels.length, 0)} levels` + (data.views.length > 1 ? " and all scenarios" : "");
  byId("map-state").textContent = sentence([...yearWords(), ...chosen.level === null ? [isSummary() && worst]
    : [`level ${data.levels[data.kept[chosen.level]]}`, data.views[chosen.view]]]);
  const whole = {name: "Show all", icon: Plotly.Icons.home, click: () => { mapRange = marked = null; drawMap(); }};
  const config = {...plotConfig(["toImage", "zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", whole]), scrollZoom: true, doubleClick: false, displayModeBar: true};
  return Plotly.react("map", traces, layout, config);
}

// Every name that can be looked for, with its position.
function findable() {
  const at = (i) => [places.x[i], places.y[i]];
  return [
    ...places.name.map((name, i) => [SIDES[places.side[i]].noun, name, at(i)]),
    ...branches.name.map((name, i) => [branches.noun[i], name, bends[i]]).filter((entry) => entry[2]),
    ...data.plants.map(([name, i]) => ["Plant", name, at(i)]),
  ].map(([noun, name, point]) => ({label: `${noun} ${name}`, name, point}));
}

async function startMap() {
  const has = (name) => data.extremes[name].values.some((value) => !Number.isNaN(value)), map = byId("map"), names = findable();
  const options = [["potential", "voltage and pressure"], ["price", "nodal price"]].filter(([name]) => has(name));
  byId("colouring").append(...options.map(([name, label]) => new Option(label, name)));
  byId("colouring").parentElement.hidden = options.length < 2;
  byId("colouring").onchange = drawMap;
  byId("names").append(...names.map(({label}) => new Option(label)));
  byId("find").onchange = ({target}) => {
    const wanted = target.value.trim().toLowerCase(), is = (words) => words.toLowerCase() === wanted;
    marked = wanted && (names.find(({label}) => is(label)) ?? names.find(({name}) => is(name)))?.point;
    target.setCustomValidity(wanted && !marked ? "The network has nothing of that name." : "");
    target.reportValidity();
    // Far enough to take in some neighbours.
    const apart = marked && places.x.map((x, i) => Math.hypot(x - marked[0], places.y[i] - marked[1])).sort((a, b) => a - b);
    mapRange = marked && apart.length > MOST_NAMED ? marked.map((middle) => [middle - apart[14] - 1e-4, middle + apart[14] + 1e-4]) : null;
    drawMap();
  };
  byId("map-basis").textContent = [
    data.basis,
    data.has_coordinates ? "" : "The case has no coordinates (lon, lat) for some places, so the layout is schematic.",
  ].join(" ");
  // The wheel scrolls the page past the map, until the reader has clicked it.
  let active = false, pending;
  map.addEventListener("pointerdown", () => { active = true; }, true);
  map.addEventListener("pointerleave", (event) => { active &&= event.buttons > 0; });
  map.addEventListener("wheel", (event) => active || event.stopPropagation(), true);
  await drawMap();
  map.on("plotly_legendclick", ({curveNumber}) => {
    const {name} = map.data[curveNumber];
    if (!hiddenByKey.delete(name)) hiddenByKey.add(name);
    drawMap();
    return false;
  });
  map.on("plotly_relayout", (change) => {
    if (!Object.keys(change).some((key) => key.includes("axis.range"))) return;
    mapRange = [map.layout.xaxis.range, map.layout.yaxis.range].map((range) => [...range]);
    clearTimeout(pending);
    pending = setTimeout(drawMap, 200);
  });
}
