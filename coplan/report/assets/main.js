// The controls that the map and the time charts share.

function choose(change) {
  Object.assign(chosen, change);
  for (const key of ["year", "view"]) document.querySelectorAll(`select.${key}`).forEach((select) => { select.value = chosen[key]; });
  byId("worst").checked = chosen.level === null;
  byId("hour").value = chosen.level === null ? "" : data.levels[data.kept[chosen.level]];
  if (chosen.level !== null) byId("hour-slider").value = chosen.level;
  // The worst is that of all scenarios.
  document.querySelector("select.view").disabled = chosen.level === null;
}

function redraw(change) {
  choose(change);
  drawMap();
  drawTime();
}

// The map may not hold every level.
function showLevel(position) {
  const apart = (k) => Math.abs(data.kept[k] - position);
  redraw({level: data.kept.reduce((best, _, k) => apart(k) < apart(best) ? k : best, 0)});
}

async function start() {
  const arrays = [data.states, data.extremes].flatMap(Object.values);
  await Promise.all([...arrays, time.hours, ...time.charts.map((chart) => chart.values)].map(unpack));
  for (const [key, names] of [["year", data.years], ["view", data.views]]) {
    for (const select of document.querySelectorAll(`select.${key}`)) {
      select.append(...names.map((name, i) => new Option(name, i)));
      select.parentElement.hidden = names.length < 2;
      select.onchange = () => redraw({[key]: Number(select.value)});
    }
  }
  const slider = byId("hour-slider"), hour = byId("hour");
  slider.max = data.kept.length - 1;
  slider.parentElement.hidden = data.levels.length < 2;
  byId("worst").parentElement.hidden = data.levels.length * data.views.length < 2;
  byId("hours").append(...data.kept.map((level) => new Option(data.levels[level])));
  let frame;
  slider.oninput = () => {
    choose({level: Number(slider.value)});
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(drawMap);
  };
  slider.onchange = drawTime;
  byId("worst").onchange = ({target}) => redraw({level: target.checked ? null : Number(slider.value)});
  hour.onchange = () => {
    const position = data.levels.indexOf(hour.value);
    hour.setCustomValidity(position < 0 && hour.value ? "The result has no level of that name." : "");
    if (hour.reportValidity()) hour.value ? showLevel(position) : redraw({level: null});
  };
  choose({});
  await startMap();
  await startTime(showLevel);
  document.body.dataset.ready = "true";
}

start().catch((error) => {
  byId("map-state").textContent = `This browser cannot draw the map (${error.message}). Open the file in a newer one.`;
  throw error;
});
