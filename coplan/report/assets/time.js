// Dispatch, storage, prices and linepack over time. All the charts show the same window.

const {time} = data, charts = [...document.querySelectorAll(".time-chart")];
const POINTS = Math.ceil(data.levels.length / time.step), MOST_POINTS = 1000, MOST_BARS = 60, TICKS = 8;
const levelOf = (point) => data.levels[point * time.step];

function seriesValues(chart, k) {
  const start = ((chosen.year * data.views.length + chosen.view) * chart.series.length + k) * POINTS;
  return chart.values.values.subarray(start, start + POINTS);
}

// The window in blocks: single points if there are few enough, and else days of them.
function blocks() {
  const [from, to] = chosen.window ?? [0, POINTS], day = Math.max(Math.round(24 / time.step), 1);
  const size = to - from <= MOST_POINTS ? 1 : day * Math.ceil((to - from) / day / MOST_POINTS), first = from - from % size;
  return positions(Math.ceil((to - first) / size)).map((k) => [first + k * size, Math.min(first + (k + 1) * size, POINTS)]);
}

function overBlock(values, role, [from, to]) {
  const known = positions(to - from).map((k) => from + k).filter((i) => !Number.isNaN(values[i])), hours = time.hours.values;
  if (!known.length) return null;
  if (role === "low" || role === "high") return Math[role === "low" ? "min" : "max"](...known.map((i) => values[i]));
  if (known.length === 1) return values[known[0]];
  return known.reduce((sum, i) => sum + values[i] * hours[i], 0) / known.reduce((sum, i) => sum + hours[i], 0);
}

function timeTrace({name, role, colour}, x, y) {
  const asBars = !time.in_sequence && x.length <= MOST_BARS, trace = {name: plain(name, 32), x, y, hoverinfo: "skip"};
  // Steps run from the start of each block to the start of the next.
  const half = x.length > 1 ? (x[1] - x[0]) / 2 : 0.5;
  const steps = {...trace, x: x.flatMap((at) => [at - half, at + half * 0.999]), y: y.flatMap((value) => [value, value]), mode: "lines"};
  if (role === "supply" || role === "use") {
    const shade = role === "use" ? `${colour}99` : colour;
    return asBars ? {...trace, type: "bar", marker: {color: shade}} : {...steps, stackgroup: role, fillcolor: shade, line: {width: 0, color: shade}};
  }
  if (role === "line") return {...steps, line: {color: colour, width: x.length > 200 ? 1.2 : 2}};
  return {...steps, line: {width: 0, color: colour}, fill: role === "high" ? "tonexty" : "none", fillcolor: `${colour}33`, showlegend: false};
}

function drawChart(chart, element, spans) {
  const size = spans[0][1] - spans[0][0], x = spans.map(([from]) => from + (size - 1) / 2), edges = [x[0] - size / 2, x.at(-1) + size / 2];
  const ys = chart.series.map(({role}, k) => spans.map((span) => overBlock(seriesValues(chart, k), role, span)));
  const hovertext = spans.map(([from, to], i) => [
    `<b>${plain(levelOf(from))}${to - from > 1 ? ` to ${plain(levelOf(to - 1))}` : ""}</b>`,
    ...chart.series.map((series, k) => [series, ys[k][i]]).reverse()
      .filter(([{role}, value]) => value !== null && (value !== 0 || !["supply", "use"].includes(role)))
      .map(([{name, colour, role}, value]) => `<span style="color:${colour}">■</span> ${plain(name, 40)}: `
        + `${digits(role === "use" ? -value : value, chart.values.decimals)} ${chart.unit}`),
  ].join("<br>"));
  const pointer = {x, y: x.map(() => 0.5), yaxis: "y2", mode: "markers", marker: {opacity: 0}, hoverinfo: "text", hovertext, showlegend: false};

  const starts = time.in_sequence ? time.period_starts.filter((start) => start > edges[0] && start < edges[1]) : [];
  const marks = starts.length > 3 ? starts : spans.map(([from]) => from), few = !time.in_sequence && marks.length <= 3 * TICKS;
  let every = few ? 1 : Math.ceil(marks.length / TICKS);
  if (marks !== starts && size === 1 && every > 4) every = [6, 12].find((hours) => hours >= every) ?? 24 * Math.ceil(every / 24);
  const tickvals = marks === starts || size > 1 ? marks.filter((_, k) => k % every === 0) : marks.filter((point) => point % every === 0);
  // A timestamp takes two lines, or one at midnight.
  const ticktext = tickvals.map((point) => plain(levelOf(point), 18).replace(/ 00:00$/, "").replace(/ (\d\d:\d\d)$/, "<br>$1"));
  const upright = (at, line) => ({type: "line", x0: at, x1: at, y0: 0, y1: 1, yref: "paper", line});
  const shapes = starts.length <= MOST_BARS ? starts.map((start) => upright(start - 0.5, {color: "#8a929b", width: 0.5})) : [];
  if (chosen.level !== null) shapes.push(upright(data.kept[chosen.level] / time.step, {color: "black", width: 1, dash: "dot"}));
  const layout = {
    font: FONT, title: {text: plain(chart.title), x: 0, xref: "paper", font: {size: 14}}, margin: {l: 80, r: 235, t: 36, b: 40, autoexpand: false},
    barmode: "relative", hovermode: "x", hoverlabel: {align: "left", bgcolor: "white"}, shapes,
    xaxis: {range: edges, tickvals, ticktext, showgrid: false, zeroline: false, tickangle: 0, tickfont: {size: 10}},
    yaxis: {title: {text: chart.unit}, fixedrange: true, tickformat: ",~r", gridcolor: "#e6e9ed"},
    yaxis2: {overlaying: "y", range: [0, 1], visible: false, fixedrange: true},
    showlegend: true, legend: {traceorder: "reversed", font: {size: chart.series.length > 14 ? 9 : 11}, itemclick: false, itemdoubleclick: false},
  };
  if (chart.series[0].role === "low") clipSpikes(layout, ys);
  element.style.height = `${Math.max(chart.series.length > 3 ? 320 : 230, 75 + 19 * chart.series.length)}px`;
  const traces = [...chart.series.map((series, k) => timeTrace(series, x, ys[k])), pointer];
  return Plotly.react(element, traces, layout, {...plotConfig(["toImage"]), doubleClick: false});
}

// A few hours at the price of lost load would flatten all the others.
function clipSpikes(layout, [lows, highs, means]) {
  const usual = means.filter((value) => value !== null).sort((a, b) => a - b), top = 3 * usual[Math.floor(0.9 * (usual.length - 1))];
  const highest = Math.max(...highs);
  if (!(top > 0 && highest > 3 * top)) return;
  layout.yaxis.range = [Math.max(Math.min(...lows, 0), -top), top];
  layout.title.text += ` (cut off: the highest is ${digits(highest, 0)})`;
}

function drawTime() {
  if (!charts.length) return;
  const spans = blocks(), size = (spans[0][1] - spans[0][0]) * time.step;
  const range = `levels ${levelOf(spans[0][0])} to ${data.levels[Math.min(spans.at(-1)[1] * time.step, data.levels.length) - 1]}`;
  byId("time-state").textContent = sentence([...yearWords(), range, data.views[chosen.view], size > 1 && `in means of ${size} levels`]);
  return Promise.all(charts.map((element, k) => drawChart(time.charts[k], element, spans)));
}

function showWindow(from, to) {
  [from, to] = [Math.max(Math.min(from, POINTS - 2), 0), Math.min(to, POINTS)];
  chosen.window = [from, Math.max(to, Math.min(from + 2, POINTS))];
  drawTime();
}

async function startTime(showLevel) {
  if (!charts.length) return;
  await drawTime();
  for (const element of charts) {
    element.on("plotly_relayout", (change) => {
      if ("xaxis.range[0]" in change) showWindow(Math.round(change["xaxis.range[0]"]), Math.round(change["xaxis.range[1]"]) + 1);
    });
    element.on("plotly_click", ({points}) => {
      showLevel(points[0].x * time.step);
      byId("map").closest("figure").scrollIntoView();
    });
  }
  byId("all-hours").onclick = () => showWindow(0, POINTS);
  const [first] = time.charts, week = Math.ceil(168 / time.step);
  byId("peak-week").hidden = POINTS <= week || first.series.at(-1).role !== "line";
  byId("peak-week").onclick = () => {
    const demand = seriesValues(first, first.series.length - 1), peak = demand.reduce((best, value, i) => value > demand[best] ? i : best, 0);
    const from = Math.max(Math.min(peak - Math.floor(week / 2), POINTS - week), 0);
    showWindow(from, from + week);
  };
}
