"use strict";
const cases = JSON.parse(document.getElementById("data").textContent);
const measure = document.getElementById("measure");
// Plotly reads a few HTML tags in its labels.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const distinct = (key) => [...new Set(cases.map((row) => row[key]))];
// One size at several buses has the buses along the axis.
const byBus = distinct("kw").length === 1 && distinct("bus_id").length > 1;
const place = (row) => (byBus ? plain(row.bus_id) : row.kw);

function points(rows, name) {
  return {
    x: rows.map(place),
    y: rows.map((row) => row[name]),
    text: rows.map((row) => plain(`${row.case}. ${row.reason || ""}`)),
    hovertemplate: "%{y:,.3f} %{text}<extra></extra>",
  };
}

function marks(rows, name, marker) {
  return { ...points(rows, name), mode: "markers", marker, showlegend: false };
}

function draw() {
  const name = measure.value;
  const before = cases[0][`baseline_${name}`] ?? 0;
  const line = (bus) => cases.filter((row) => row.bus_id === bus).sort((a, b) => a.kw - b.kw);
  const lines = byBus
    ? [{ ...points(cases, name), mode: "markers", marker: { size: 9 }, showlegend: false }]
    : distinct("bus_id").map((bus) => ({ ...points(line(bus), name), name: plain(bus), mode: "lines+markers" }));
  const having = (status) => cases.filter((row) => row.status === status);
  const best = cases.filter((row) => (byBus ? row.is_best_bus : row.is_best_size));
  const failed = marks(having("failed"), name, { symbol: "triangle-up", size: 12, color: "#7a1236" });
  const traces = [
    ...lines,
    marks(best, name, { symbol: "circle-open", size: 18, color: "#1c2430", line: { width: 2 } }),
    marks(having("limit"), name, { symbol: "x", size: 11, color: "#7a1236" }),
    { ...failed, y: failed.x.map(() => before), hovertemplate: "%{text}<extra></extra>" },
  ];
  const layout = {
    margin: { l: 80, r: 20, t: 20, b: 45 },
    font: { family: "system-ui, sans-serif" },
    hovermode: "closest",
    legend: { title: { text: "Bus" } },
    xaxis: byBus ? { title: { text: "Bus" }, type: "category" } : { title: { text: "kW" } },
    yaxis: { title: { text: plain(measure.selectedOptions[0].textContent) } },
    shapes: [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: before, y1: before, line: { dash: "dot", width: 1 } }],
  };
  Plotly.react("sweep", traces, layout, { displayModeBar: false, responsive: true });
}

measure.addEventListener("change", draw);
draw();
