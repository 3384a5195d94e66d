// Gives each cell of a wide table its column's heading, for tables.css.
document.addEventListener("DOMContentLoaded", () => {
  for (const table of document.querySelectorAll("table.docutils")) {
    const headings = [...table.querySelectorAll("thead th")].map((cell) => cell.textContent.trim());
    const fits = table.offsetWidth <= Math.min(table.parentElement.clientWidth, 360);
    const hasSentences = table.textContent.length > 15 * table.querySelectorAll("td").length;
    if (fits && !(hasSentences && headings.length > 2)) continue;
    table.classList.add("wide");
    for (const cell of table.querySelectorAll("tbody td")) {
      if (cell.textContent.trim()) cell.dataset.label = headings[cell.cellIndex];
    }
  }
});
