// Gives each cell of a wide table its column's heading, for tables.css.
document.addEventListener("DOMContentLoaded", () => {
  for (const table of document.querySelectorAll("table.docutils")) {
    const headings = [...table.querySelectorAll("thead th")].map((cell) => cell.textContent.trim());
    if (table.offsetWidth <= table.parentElement.clientWidth && headings.length < 3) continue;
    table.classList.add("wide");
    for (const cell of table.querySelectorAll("tbody td")) {
      if (cell.textContent.trim()) cell.dataset.label = headings[cell.cellIndex];
    }
  }
});
