import { mongo } from 'mongoose';

export interface ServerCursor {
  readonly member: mongo.MongoClient;
  readonly collection: string;
  readonly id: mongo.Long;
  /** Whether a client is waiting on it now. */
  readonly isInUse: boolean;
  readonly lastUsedAt: Date;
  readonly sessionId: string;
  /** The command that opened it. */
  readonly openedBy: mongo.Document;
}

interface Operation {
  readonly ns: string;
  readonly type: string;
  readonly lsid?: { readonly id: mongo.UUID };
  readonly cursor: {
    readonly cursorId: mongo.Long;
    readonly lastAccessDate: Date;
    readonly originatingCommand: mongo.Document;
  };
}

const DATABASE = 'test';

/** Direct connections to each member of the replica set, or each router of the cluster, which no fault touches. */
export class MongoServers {
  readonly ports: number[];
  readonly members: mongo.MongoClient[];

  constructor(uri: string) {
    this.ports = [...uri.matchAll(/127\.0\.0\.1:(\d+)/g)].map(([, port]) => Number(port));
    this.members = this.ports.map(
      (port) => new mongo.MongoClient(`mongodb://127.0.0.1:${port}`, { directConnection: true }),
    );
  }

  /** A cursor stays on the member that opened it, which need not be the primary any more. */
  async commandAll(command: mongo.Document): Promise<void> {
    await Promise.all(this.members.map((member) => member.db('admin').command(command)));
  }

  /** The cursors on the soak's collections, on every member. */
  async cursors(): Promise<ServerCursor[]> {
    return (await Promise.all(this.members.map(cursorsOn))).flat();
  }

  async kill({ member, collection, id }: ServerCursor): Promise<void> {
    await member.db(DATABASE).command({ killCursors: collection, cursors: [id] });
  }
}

async function cursorsOn(member: mongo.MongoClient): Promise<ServerCursor[]> {
  const pipeline = [
    { $currentOp: { idleCursors: true, localOps: true } },
    { $match: { ns: { $regex: `^${DATABASE}\\.` }, 'cursor.cursorId': { $exists: true } } },
  ];
  const operations = await member.db('admin').aggregate<Operation>(pipeline, { promoteLongs: false }).toArray();
  return operations.map(({ ns, type, lsid, cursor }) => ({
    member,
    collection: ns.slice(DATABASE.length + 1),
    id: cursor.cursorId,
    isInUse: type !== 'idleCursor',
    lastUsedAt: cursor.lastAccessDate,
    sessionId: String(lsid?.id),
    openedBy: cursor.originatingCommand,
  }));
}
