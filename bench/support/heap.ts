import { setTimeout as delay } from 'node:timers/promises';
import { getHeapCodeStatistics } from 'node:v8';

/** The bytes that survive a full collection. Buffers count, since an undecoded reply lives in one. */
export function liveHeap(): number {
  const { gc } = globalThis;
  if (!gc) throw new Error('Measuring the heap needs node --expose-gc.');
  // A buffer is freed after the collection that finds it dead, and the next collection waits for that.
  gc();
  gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** The live heap, once clean-up that is already under way has had time to finish. */
export async function settledHeap(): Promise<number> {
  liveHeap();
  await delay(200);
  return liveHeap();
}

/** The part of the heap that holds bytecode and machine code. It grows as more paths get hot, with no leak. */
export function compiledCode(): number {
  const { code_and_metadata_size: machineCode, bytecode_and_metadata_size: bytecode } = getHeapCodeStatistics();
  return machineCode + bytecode;
}
