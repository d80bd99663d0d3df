import express from "express";
import { PostgresStore, Receiver } from "inorder-client";
import pg from "pg";

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL }).on("error", console.error);
await pool.query("CREATE TABLE IF NOT EXISTS audit (id text, type text)");

const handle = (event, db) => db.query("INSERT INTO audit VALUES ($1, $2)", [event.id, event.type]);
const receiver = new Receiver("example", process.env.WEBHOOK_SECRET, new PostgresStore(pool), handle);

const app = express();
app.post("/", express.raw({ type: "*/*", limit: "20mb" }), async (request, response) => {
  const { status, text } = await receiver.receive(request.body, request.headers);
  response.status(status).send(text);
});
app.listen(process.env.PORT ?? 9000, "127.0.0.1");
