// Joins the board, the incidents and the ranking to the dashboard.
import { showBoard } from "./board.js";
import { showIncidents } from "./incidents.js";
import { addPages } from "./nav.js";
import { showRanking } from "./ranking.js";

function show(state, lean) {
  const { board } = state;
  for (const link of document.querySelectorAll("nav .with-board")) link.hidden = !board;
  // A field kit, or any gateway with an incident open, starts on the board.
  if (!location.hash && (board?.kit || board?.incident)) location.replace("#board");
  showBoard(state);
  showIncidents(state);
  if (!lean) showRanking(state);
}

addPages({ lean: ["board", "incidents"], show });
