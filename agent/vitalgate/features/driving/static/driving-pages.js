// Joins the Fleet and Drive pages to the dashboard.
import { showFleet } from "./fleet.js";
import { addPages } from "./nav.js";

addPages({ lean: ["fleet", "drive"], show: showFleet });
