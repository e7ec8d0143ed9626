// Posts an instance file. It is never parsed here: its bytes go between the two ends of the request.

import { Problem, json } from "./api.js";

const TAIL = "}";
// A browser refuses a file that was edited after it was chosen.
const UNREADABLE = "cannot be read. If it has changed since you chose it, choose it again.";

/** The new job. */
export async function submit(file, options) {
  // The file starts a line of its own, so that the service counts its columns right.
  const head = `${JSON.stringify(options).slice(0, -1)},"instance":\n`;
  const request = await wrapped(head, file).catch((error) => {
    throw error instanceof Problem ? error : badFile(file, UNREADABLE);
  });
  try {
    return await json("solve", { method: "POST", ...request });
  } catch (problem) {
    problem.faults &&= problem.faults.map((fault) => inTermsOfFile(fault, file, head));
    throw problem;
  }
}

async function wrapped(head, file) {
  const headers = { "Content-Type": "application/json" };
  const magic = await firstBytes(file.stream());
  const gzipped = magic[0] === 0x1f && magic[1] === 0x8b;
  const content = () =>
    gzipped ? file.stream().pipeThrough(new DecompressionStream("gzip")) : file.stream();
  const start = await firstBytes(content()).catch(() => {
    throw badFile(file, "is not valid gzip");
  });
  if (!start.length) throw badFile(file, "is empty");
  const encoding = markedEncoding(start);
  if (encoding) return { headers, body: new Blob([head, await asUtf8(content(), encoding, file), TAIL]) };
  if (!gzipped) return { headers, body: new Blob([head, file, TAIL]) };
  // Gzip files that are joined end to end unpack as one.
  const body = new Blob([await gzip(head), file, await gzip(TAIL)]);
  return { headers: { ...headers, "Content-Encoding": "gzip" }, body };
}

async function firstBytes(stream) {
  const reader = stream.getReader();
  const bytes = [];
  while (bytes.length < 3) {
    const { value, done } = await reader.read();
    if (done) return bytes;
    bytes.push(...value.subarray(0, 3));
  }
  reader.cancel().catch(() => {}); // A fault further on is reported when that part is read.
  return bytes;
}

/** Null for plain UTF-8. JSON starts with ASCII, so UTF-16 with no byte-order mark shows a zero byte. */
function markedEncoding([first, second, third]) {
  if (first === 0xef && second === 0xbb && third === 0xbf) return "utf-8";
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || first === 0) return "utf-16be";
  return null;
}

/** The decoder drops the byte-order mark. */
function asUtf8(stream, encoding, file) {
  const text = stream.pipeThrough(new TextDecoderStream(encoding, { fatal: true }));
  return collected(text.pipeThrough(new TextEncoderStream())).catch(() => {
    throw badFile(file, `is damaged, or is not valid ${encoding} text`);
  });
}

const gzip = (text) => collected(new Blob([text]).stream().pipeThrough(new CompressionStream("gzip")));

const collected = (stream) => new Response(stream).blob();

const badFile = (file, cause) =>
  new Problem(422, `${file.name} ${cause}`, { faults: [{ place: file.name, cause }] });

/** The service counts lines and bytes from the start of the request, which the user never sees. */
function inTermsOfFile({ place, cause }, file, head) {
  if (!["the document", "the body", "instance"].includes(place)) return { place, cause };
  return {
    place: file.name,
    cause: cause
      .replace(/(?<=\(line )\d+(?=, column \d+\)$)/, (line) => line - 1)
      .replace(/(?<=\(byte )\d+(?=\)$)/, (byte) => byte - head.length),
  };
}
