// A tablet has no obvious way to print.
const print = Object.assign(document.createElement("button"), { textContent: "Print", onclick: () => window.print() });
document.body.prepend(print);
