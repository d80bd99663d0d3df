// A receiver that verifies signatures and drops duplicates. It needs only Node 18 or later.
//
// WEBHOOK_SECRET=whsec_... node examples/receiver.mjs

import { createHmac, timingSafeEqual } from "node:crypto";
import { appendFileSync, readFileSync } from "node:fs";
import { createServer } from "node:http";

if (!process.env.WEBHOOK_SECRET) throw new Error("Set WEBHOOK_SECRET to the webhook's secret.");

const KEY = Buffer.from(process.env.WEBHOOK_SECRET.replace(/^whsec_/, ""), "base64");
const STATE = process.env.RECEIVER_STATE ?? "receiver.ids";
const TOLERANCE_SECONDS = 300;
const MOST_BYTES = 20 << 20;

// A file stands in for your database, where the id should commit together with the work.
const handled = new Set(readFileSync(STATE, { encoding: "utf8", flag: "a+" }).split("\n"));

// Standard Webhooks. Check the bytes as they came: parsing and printing would change them.
function isSigned(headers, body) {
  const timestamp = headers["webhook-timestamp"];
  const hmac = createHmac("sha256", KEY).update(`${headers["webhook-id"]}.${timestamp}.`);
  const expected = Buffer.from(`v1,${hmac.update(body).digest("base64")}`);
  // While a secret is being rotated there are two.
  const offered = (headers["webhook-signature"] ?? "").split(" ").map((text) => Buffer.from(text));
  return (
    offered.some((each) => each.length === expected.length && timingSafeEqual(each, expected)) &&
    Math.abs(Date.now() / 1000 - Number(timestamp)) <= TOLERANCE_SECONDS
  );
}

// Your work goes here.
function handle(event) {
  console.log(`handled ${event.position} ${event.stream}/${event.type}`);
}

function handleOnce(event) {
  if (handled.has(event.id)) return console.log(`dropped ${event.position}`);
  handle(event);
  appendFileSync(STATE, `${event.id}\n`);
  handled.add(event.id);
}

async function statusFor(request) {
  if (!(Number(request.headers["content-length"]) <= MOST_BYTES)) return 413;
  const chunks = [];
  for await (const chunk of request) chunks.push(chunk);
  const body = Buffer.concat(chunks);
  if (!isSigned(request.headers, body)) return 401;
  const message = JSON.parse(body);
  for (const event of message.events ?? [message]) handleOnce(event);
  return 204; // A duplicate is a success.
}

const server = createServer(async (request, response) => {
  try {
    response.statusCode = await statusFor(request);
  } catch (error) {
    console.error(error);
    response.statusCode = 500; // Inorder tries again.
  }
  response.end();
});

server.listen(Number(process.env.PORT ?? 9000), "127.0.0.1", () => {
  console.log(`listening on http://127.0.0.1:${server.address().port}`);
});
