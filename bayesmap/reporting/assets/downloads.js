// Files made in the browser from the embedded data, so that they hold nothing that the page does not.

// The rule of bayesmap.tables.as_text: text that a spreadsheet would run as a formula gets an apostrophe.
function asText(x) {
  const formula = typeof x === "string" && /^(\s*[=+\-@＝＋－＠]|[\t\r])/.test(x);
  return formula && !/^[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?$/.test(x) ? `'${x}` : x;
}

function save(blob, name, suffix) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(blob);
  link.download = `${name}${data.converged ? "" : "-not-converged"}.${suffix}`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function saveCsv(name, rows) {
  const lines = rows.map((row) => d3.csvFormatRow(row.map(asText)));
  // The byte order mark makes Excel read UTF-8.
  save(new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], { type: "text/csv" }), name, "csv");
}

function cellRows(periods, columns) {
  const names = Object.keys(columns), times = periods ? periods.map((period) => [period]) : [[]];
  const rows = areas.flatMap((area) => times.map((time, t) =>
    [data.ids[area], ...time, data.names[area], ...names.map((name) => columns[name][area * times.length + t])]));
  return [["area", ...(periods ? ["time"] : []), "name", ...names], ...rows];
}

const DOWNLOADS = {
  areas: () => saveCsv("areas", cellRows(data.periods, data.columns)),
  forecast: () => saveCsv("forecast", cellRows(data.forecast.periods, data.forecast.columns)),
  groups() {
    const cell = (group, name) => (name === "areas" ? group.areas.map((area) => data.ids[area]).join(" | ") : group[name]);
    const rows = data.clusters.flatMap((groups, t) =>
      groups.map((group) => [...(timed ? [data.periods[t]] : []), ...data.clusterColumns.map((name) => cell(group, name))]));
    saveCsv("groups", [[...(timed ? ["time"] : []), ...data.clusterColumns], ...rows]);
  },
  async geopackage() {
    const file = await gunzip(document.getElementById("geopackage").textContent);
    save(new Blob([await file.arrayBuffer()], { type: "application/geopackage+sqlite3" }), "areas", "gpkg");
  },
  print: () => window.print(),
};
