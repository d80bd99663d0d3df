// Where a receiver keeps its position: in the database that its handler writes to.

/** The last position handled in one lane, and the newest `webhook-timestamp` seen there. */
export interface Progress {
  position: number;
  signedAt: number;
}

export interface Store<Db> {
  /**
   * In one transaction, locks the lane's progress, calls `work` and saves what it returns.
   *
   * `work` gets the progress, which is all zeros at first, and the handler's connection.
   * If it throws, the transaction must roll back and the error must propagate.
   */
  update(
    webhook: string,
    lane: number,
    work: (stored: Progress, db: Db) => Promise<Progress>,
  ): Promise<void>;
}

/** The part of a client of the `pg` package that the store uses. */
export interface PostgresConnection {
  query(text: string, values?: unknown[]): Promise<{ rows: any[]; rowCount: number | null }>;
  release(destroy?: boolean): void;
  on(event: "error", listener: () => void): unknown;
  off(event: "error", listener: () => void): unknown;
}

// IF NOT EXISTS alone fails in a race, and for a role that may not create tables.
const CREATE = `
DO $$ BEGIN IF to_regclass('inorder_positions') IS NULL THEN
    PERFORM pg_advisory_xact_lock(hashtext('inorder_positions'));
    CREATE TABLE IF NOT EXISTS inorder_positions (
        webhook text NOT NULL,
        lane integer NOT NULL,
        position bigint NOT NULL DEFAULT 0,
        signed_at bigint NOT NULL DEFAULT 0,
        PRIMARY KEY (webhook, lane)
    );
END IF; END $$`;
const LOCK = `
INSERT INTO inorder_positions (webhook, lane) VALUES ($1, $2)
ON CONFLICT (webhook, lane) DO UPDATE SET lane = excluded.lane
RETURNING position, signed_at`;
const SAVE = `
UPDATE inorder_positions SET position = $3, signed_at = $4 WHERE webhook = $1 AND lane = $2`;

/** Takes a `Pool` of the `pg` package. The handler gets one of its clients. */
export class PostgresStore<Db extends PostgresConnection = PostgresConnection> implements Store<Db> {
  readonly #pool: { connect(): Promise<Db> };
  #tableExists = false;

  constructor(pool: { connect(): Promise<Db> }) {
    this.#pool = pool;
  }

  async update(
    webhook: string,
    lane: number,
    work: (stored: Progress, db: Db) => Promise<Progress>,
  ): Promise<void> {
    const db = await this.#pool.connect();
    let broken = false;
    // Without a listener, a lost connection would end the process.
    const markBroken = () => void (broken = true);
    db.on("error", markBroken);
    try {
      await db.query("BEGIN");
      if (!this.#tableExists) await db.query(CREATE);
      const [row] = (await db.query(LOCK, [webhook, lane])).rows;
      const stored = { position: Number(row.position), signedAt: Number(row.signed_at) };
      const { position, signedAt } = await work(stored, db);
      await db.query(SAVE, [webhook, lane, position, signedAt]);
      await db.query("COMMIT");
      this.#tableExists = true;
    } catch (error) {
      this.#tableExists = false;
      await db.query("ROLLBACK").catch(markBroken);
      throw error;
    } finally {
      db.release(broken);
      db.off("error", markBroken);
    }
  }
}
