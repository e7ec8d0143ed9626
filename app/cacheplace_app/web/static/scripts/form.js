// The form that starts a job.

import { blob } from "./api.js";
import { byId, fill, working } from "./dom.js";
import { note } from "./notes.js";
import { attempt } from "./problems.js";
import { submit } from "./upload.js";

const form = byId("new-job");
const status = byId("submission");
const { source, file, method, timeLimit, targetGap, proof, solve } = form.elements;

export function startForm(onJob) {
  form.addEventListener("change", adapt);
  window.addEventListener("pageshow", adapt); // The browser may have restored the fields.
  adapt();
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(solve, status, async () => onJob(await startJob()));
  });
}

function adapt() {
  byId("upload").hidden = source.value !== "";
  file.required = source.value === "";
  targetGap.placeholder = method.value === "exact" ? "0" : "0.1";
}

async function startJob() {
  const options = { method: method.value, time_limit: timeLimit.valueAsNumber };
  if (targetGap.value !== "") options.target_gap = targetGap.valueAsNumber / 100;
  if (proof.checked) options.proof = true;
  const title = source.value ? source.selectedOptions[0].text : file.files[0].name;
  fill(status, working("Sending and checking the instance…"));
  const job = await submit(source.value ? await example(source.value) : file.files[0], options);
  note(job.id, { title, timeLimit: options.time_limit });
  fill(status);
  return job;
}

const example = async (name) => new File([await blob(`static/examples/${name}`)], name);
