import os

from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from inorder_client import Receiver, SqliteStore


def handle(event, db):
    db.execute("CREATE TABLE IF NOT EXISTS audit (id text, type text)")
    db.execute("INSERT INTO audit VALUES (?, ?)", [event.id, event.type])


receiver = Receiver("example", os.environ["WEBHOOK_SECRET"], SqliteStore("receiver.db"), handle)
app = FastAPI()


@app.post("/")
async def receive(request: Request):
    status, text = await run_in_threadpool(receiver.receive, await request.body(), request.headers)
    return Response(text, status)
