// Joins the form, the list of jobs and the open job.

import { addressOf, openJobId } from "./address.js";
import { byId, fill } from "./dom.js";
import { startForm } from "./form.js";
import { jobView } from "./job.js";
import { refreshList, showNewestJobs } from "./list.js";
import { titleOf } from "./notes.js";

let viewing = null;

function showAddress() {
  const id = openJobId();
  viewing?.abort();
  viewing = new AbortController();
  document.title = id ? `${titleOf(id)} · cacheplace` : "cacheplace";
  byId("welcome").hidden = id !== null;
  fill(byId("job"), id && jobView(id, viewing.signal, refreshList));
  if (id) {
    byId("job").querySelector("h2").focus({ preventScroll: true });
    byId("job").scrollIntoView(); // On a phone it is below the form.
  }
  refreshList();
}

startForm((job) => {
  location.hash = addressOf(job.id);
  showNewestJobs();
});
window.addEventListener("hashchange", showAddress);
showAddress();
