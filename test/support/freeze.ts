/** No timer fires and no socket is read meanwhile. Unlike SIGSTOP, it ends by itself if the parent has died. */
export function freeze(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}
