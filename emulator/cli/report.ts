/** Tells the user something. It goes to standard error, because standard output belongs to their command. */
export function report(message: string): void {
  console.error(`liverepo: ${message}`);
}
