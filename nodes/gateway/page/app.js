// The application. Each module sets up its own part of the page, and they meet in state.js.

import "./session.js";
import "./ledger.js";
import "./tabs.js";
import "./summary.js";
import "./uploads.js";
import "./photos.js";
import "./locate.js";
import "./export.js";
import "./people.js";
import "./scene.js";
import "./models.js";
import "./advice.js";
import "./selection.js";
import "./sheet.js";
import "./stage.js";
