"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const element = (id) => document.getElementById(id);
// Plotly reads a few HTML tags in its labels.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const perMwh = data.currency + "/MWh";
const BLUE = "#2563a8", ORANGE = "#c8571b";
const WARM = [[0, "#f3d46b"], [0.5, "#e0762c"], [1, "#7a1236"]];
const BOTH_WAYS = [[0, BLUE], [0.5, "#f1f1ee"], [1, ORANGE]];
const BUS_COLOURS = {
  price: { title: "nodal price", unit: perMwh },
  rate: { title: "locational rate", unit: perMwh },
  unbalance: { title: "highest voltage unbalance", unit: "%" },
};

function draw(id, traces, layout) {
  const common = {
    margin: { l: 70, r: 20, t: 20, b: 45 },
    font: { family: "system-ui, sans-serif" },
    showlegend: false,
    hovermode: "closest",
  };
  const config = { displayModeBar: false, responsive: true };
  Plotly.react(id, traces, Object.assign(common, layout), config);
}

function drawNetwork() {
  const net = data.network, by = element("colour").value, layout = element("layout").value;
  const at = net.layouts[layout], crowded = net.buses.length > 600;
  const place = (buses) => ({ x: buses.map((bus) => at[bus][0]), y: buses.map((bus) => at[bus][1]) });
  const lines = (links, line) => ({
    mode: "lines",
    hoverinfo: "skip",
    line,
    x: links.flatMap((link) => [at[link[1]][0], at[link[2]][0], null]),
    y: links.flatMap((link) => [at[link[1]][1], at[link[2]][1], null]),
  });
  const scale = (title) => ({ title: { text: title, side: "right" }, thickness: 14, outlinewidth: 0 });
  const closed = net.links.filter((link) => link[3]);
  const traces = [
    lines(net.links.filter((link) => !link[3]), { color: "#b6bdc8", width: 1, dash: "dot" }),
    lines(closed, { color: "#a5adba", width: crowded ? 0.6 : 1.4 }),
  ];
  if (by === "loading") {
    // The most loaded are drawn last, so that they stay on top.
    const branches = closed.filter((link) => link[0] !== null).sort((a, b) => a[4] - b[4]);
    const middle = (axis) => branches.map((link) => (at[link[1]][axis] + at[link[2]][axis]) / 2);
    const highest = Math.max(1, ...branches.slice(-1).map((link) => link[4]));
    ["#f3d46b", "#eaa54b", "#e0762c", "#ad4431", "#7a1236"].forEach((color, band) => {
      const own = branches.filter((link) => Math.round((4 * link[4]) / highest) === band);
      traces.push(lines(own, { color, width: (crowded ? 0.8 : 2) + band * 0.7 }));
    });
    traces.push({
      mode: "markers",
      x: middle(0),
      y: middle(1),
      text: branches.map((link) => plain(link[0])),
      hovertemplate: "%{text}: %{marker.color}%<extra></extra>",
      marker: {
        size: crowded ? 3 : 6, color: branches.map((link) => link[4]), cmin: 0, cmax: highest,
        colorscale: WARM, colorbar: scale("highest loading, % of rating"),
      },
    });
  } else {
    const { title, unit } = BUS_COLOURS[by];
    // The highest are drawn last, so that they stay on top.
    const buses = net.buses.map((_, bus) => bus).filter((bus) => net[by][bus] !== null)
      .sort((a, b) => net[by][a] - net[by][b]);
    const values = buses.map((bus) => net[by][bus]);
    // Among thousands of buses a few extreme ones would leave all others the same colour.
    const spared = crowded ? Math.floor(values.length / 200) : 0;
    traces.push({
      mode: buses.length > 30 ? "markers" : "markers+text",
      textposition: "top center",
      ...place(buses),
      text: buses.map((bus) => plain(net.buses[bus])),
      hovertemplate: "bus %{text}: %{marker.color:.3f} " + unit + "<extra></extra>",
      marker: {
        size: crowded ? 4 : buses.length > 30 ? 10 : 16, color: values,
        ...(spared ? { cmin: values[spared], cmax: values[values.length - 1 - spared] } : {}),
        colorscale: WARM, colorbar: scale(title + ", " + unit),
      },
    });
  }
  traces.push({
    mode: "markers", ...place(net.supplies), hoverinfo: "skip",
    marker: { symbol: "square-open", size: 22, color: "#1c2430", line: { width: 2 } },
  });
  // A degree of longitude is shorter than one of latitude.
  const degrees = at.every((point) => Math.abs(point[0]) <= 180 && Math.abs(point[1]) < 85);
  const ratio = degrees ? 1 / Math.cos((at[0][1] * Math.PI) / 180) : 1;
  draw("network", traces, {
    margin: { l: 10, r: 10, t: 10, b: 10 },
    uirevision: layout,
    height: net.buses.length > 30 ? (crowded ? 720 : 560) : 300,
    xaxis: { visible: false },
    yaxis: layout === "Map" ? { visible: false, scaleanchor: "x", scaleratio: ratio } : { visible: false },
  });
}

function drawPrices() {
  const { buses, of, supply, extra } = data.prices;
  element("prices-note").textContent =
    "What losses add to the supply price, as the mean of each hour of the day. " +
    (of > buses.length ? buses.length + " of " + of.toLocaleString("en") + " buses, spread evenly" : "All buses,") +
    " from the dearest at the top to the cheapest.";
  draw("prices", [
    {
      type: "heatmap", z: extra, zmid: 0, colorscale: BOTH_WAYS, xgap: 1, ygap: 1,
      customdata: extra.map((row, bus) => row.map((value, hour) => [plain(buses[bus]), value + supply[hour]])),
      hovertemplate: "bus %{customdata[0]} at %{x}:00: %{customdata[1]:.2f} " + perMwh + " (%{z:+.2f})<extra></extra>",
      colorbar: { title: { text: "added, " + perMwh, side: "right" }, thickness: 14, outlinewidth: 0, len: 0.78, y: 0.39 },
    },
    {
      y: supply, yaxis: "y2", mode: "lines", line: { color: BLUE, shape: "hvh" },
      hovertemplate: "supply at %{x}:00: %{y:.2f} " + perMwh + "<extra></extra>",
    },
  ], {
    height: 260 + 11 * buses.length,
    xaxis: { title: { text: "hour of the day" }, dtick: 2, range: [-0.5, 23.5], showgrid: false, zeroline: false },
    yaxis: {
      title: { text: "bus", standoff: 12 }, domain: [0, 0.78], tickvals: buses.map((_, at) => at), ticktext: buses.map(plain),
      tickfont: { size: 9 }, automargin: true, showgrid: false, zeroline: false,
    },
    yaxis2: { title: { text: "supply price" }, domain: [0.82, 1] },
  });
}

function drawSystem() {
  const { time, supply, loss, peak, billed } = data.system;
  draw("system", [
    { x: time, y: supply, mode: "lines", line: { color: BLUE, width: 1.2 }, hovertemplate: "%{x}: %{y} MW<extra></extra>" },
    { x: time, y: loss, yaxis: "y2", mode: "lines", line: { color: ORANGE, width: 1.2 }, hovertemplate: "%{x}: %{y} kW<extra></extra>" },
    { x: [time[peak]], y: [supply[peak]], mode: "markers", marker: { size: 9, color: "#1c2430" }, hoverinfo: "skip" },
    {
      x: billed.map((at) => time[at]), y: billed.map((at) => supply[at]), mode: "markers",
      marker: { size: 15, symbol: "circle-open", color: ORANGE, line: { width: 2 } }, hovertemplate: "%{x}: a peak that is billed on<extra></extra>",
    },
  ], {
    margin: { l: 70, r: 20, t: 35, b: 45 },
    xaxis: { anchor: "y2" },
    yaxis: { title: { text: "supply, MW" }, domain: [0.42, 1] },
    yaxis2: { title: { text: "losses, kW" }, domain: [0, 0.34], rangemode: "tozero" },
    annotations: [{
      x: time[peak], y: supply[peak], text: "highest import: " + supply[peak].toFixed(3) + " MW, " + time[peak], showarrow: false, yshift: 16,
      xanchor: peak < time.length / 2 ? "left" : "right", bgcolor: "white",
    }],
  });
}

function drawPlans() {
  const plans = data.plans, against = element("against");
  const points = (wanted, trace) => {
    const rows = plans.plan_id.map((_, at) => at).filter(wanted);
    const column = (name) => rows.map((at) => plans[name][at]);
    return {
      mode: "markers", x: column(against.value), y: column("investment"), text: column("plan_id"),
      hovertemplate: "%{text}: %{y:,.0f} " + data.currency + " at %{x}<extra></extra>", ...trace,
    };
  };
  draw("plans", [
    points((at) => !plans.with_generation[at], { name: "without generation", marker: { color: BLUE, size: 9, opacity: 0.75 } }),
    points((at) => plans.with_generation[at], { name: "with generation", marker: { color: ORANGE, size: 7, symbol: "diamond", opacity: 0.85 } }),
    points((at) => plans.chosen[at], { name: "chosen", marker: { color: "#1c2430", size: 17, symbol: "circle-open" } }),
  ], {
    showlegend: true,
    legend: { orientation: "h", y: 1.1 },
    xaxis: { title: { text: against.selectedOptions[0].text }, zeroline: false },
    yaxis: { title: { text: "investment, " + data.currency }, zeroline: false },
  });
}

function listAccounts() {
  const wanted = element("search").value.trim().toLowerCase();
  const found = data.accounts.filter(([account, meters]) =>
    [account, ...meters].some((id) => id.toLowerCase().includes(wanted)));
  const shown = found.slice(0, 25), body = element("accounts");
  element("found").textContent =
    (shown.length < found.length ? "The " + shown.length + " largest of " : "") + found.length.toLocaleString("en") + " found";
  body.replaceChildren();
  for (const [account, meters, ...amounts] of shown) {
    const row = body.insertRow();
    const listed = meters.slice(0, 4).join(", ") + (meters.length > 4 ? " and " + (meters.length - 4).toLocaleString("en") + " more" : "");
    [account, listed, ...amounts].forEach((text, at) =>
      Object.assign(row.insertCell(), { textContent: text, className: at < 2 ? "text" : "" }));
  }
}

Object.keys(data.network.layouts).forEach((name) => element("layout").add(new Option(name)));
element("colour").onchange = element("layout").onchange = drawNetwork;
element("search").oninput = listAccounts;
drawNetwork();
drawPrices();
drawSystem();
listAccounts();
if (data.plans) {
  element("against").onchange = drawPlans;
  drawPlans();
}
