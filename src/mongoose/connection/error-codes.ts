/** The server's error codes, by what they mean for us. */
const CODES = {
  duplicateKey: [11000],
  noSuchTransaction: [251],
  noCollection: [26],
  timeLimit: [50],
  denied: [13, 18],
  // Atlas has one code for all that its own proxy refuses, from a wrong password to a full quota.
  atlas: [8000],
  needsReplicaSet: [20, 40573],
  notOnViews: [166],
  notOnThisCollection: [20, 72, 263, 10003],
  misfittingUpdate: [14, 40],
  refusedData: [2, 28, 52, 66, 121],
  notGeometry: [13026, 13027, 13067, 13068, 16755, 16756, 16804],
  parallelArrays: [171],
  tooLarge: [10334, 17419],
  // A command for one document names no shard, or one for many would change the key.
  lacksShardKey: [61, 31025],
  invalidOptions: [72],
  arrayInShardKey: [54, 61],
  // The collection is capped, has had an index built or a chunk moved since, or the server no longer keeps that time.
  noSnapshot: [72, 239, 246, 250, 272],
  otherWriter: [112, 117],
  // What a pipeline holds for one group has outgrown the memory or the document that it may take.
  groupTooLarge: [146, 10334],
  passing: [
    // What the driver retries a read or resumes a change stream for. It does not export its lists, so a test compares them.
    ...[6, 7, 43, 63, 89, 91, 133, 134, 150, 189, 234, 262, 9001, 10107, 11600, 11602, 13388, 13435, 13436],
    // A write concern that timed out, a plan, cursor or operation that was killed, and a request that was throttled.
    ...[64, 175, 237, 11601, 462, 16500],
    // The retry of a write that has moved its document to another shard, which the server cannot answer twice.
    217,
  ],
  // The driver now and then lets these through unwrapped, such as when a socket ends during its handshake.
  bareSocket: ['EPIPE', 'ECONNRESET'],
  // A change stream's history is gone, its token is not in it, or an event is too large to send.
  unresumable: [136, 260, 280, 286, 10334],
};

/** The labels by which the server or the driver says that the same request may succeed later. */
export const PASSING_LABELS = [
  'RetryableError',
  'RetryableWriteError',
  'ResumableChangeStreamError',
  'SystemOverloadedError',
];

export function hasCode(error: unknown, meaning: keyof typeof CODES): boolean {
  return (CODES[meaning] as unknown[]).includes((error as { code?: unknown } | undefined)?.code);
}
