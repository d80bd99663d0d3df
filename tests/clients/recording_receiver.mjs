// The Node receiver of `test_recipe.py`. The path gives its name, and a query turns seeks off.

import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { PostgresStore, Receiver } from "inorder-client";
import pg from "pg";

const store = new PostgresStore(new pg.Pool({ connectionString: process.env.DATABASE_URL }));

async function handle(event, db) {
  await db.query("INSERT INTO handled (id) VALUES ($1)", [event.id]);
  if (event.data === "fail") throw new Error("on purpose");
}

const server = createServer(async (request, response) => {
  const [name, query] = request.url.slice(1).split("?");
  const secrets = process.env.SECRETS.split(" ");
  const receiver = new Receiver(name, secrets, store, handle, { followSeeks: !query });
  const { status, text } = await receiver.receive(await buffer(request), request.headers);
  response.writeHead(status).end(text);
});
server.listen(0, "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port}/`));
