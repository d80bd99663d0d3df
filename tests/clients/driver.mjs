// Makes the calls that `drivers.py` sends, and prints each result.

import { createInterface } from "node:readline";
import { Client } from "inorder-client";

const [url, key, options] = process.argv.slice(2);
const client = new Client(url, key, JSON.parse(options));

async function call(method, values, take) {
  const result = await client[method](...values);
  if (!result?.[Symbol.asyncIterator]) return result;
  const items = [];
  for await (const item of result) if (items.push(item) === take) break;
  return items;
}

for await (const line of createInterface(process.stdin)) {
  try {
    console.log(JSON.stringify({ result: await call(...JSON.parse(line)) }));
  } catch (error) {
    console.log(JSON.stringify({ error: { ...error, name: error.name, message: error.message } }));
  }
}
