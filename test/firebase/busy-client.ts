import { RefusingFront } from '../support/refusing-front.js';
import { closing, firebaseClient } from '../support/servers.js';

/** A client of its own for one test, whose requests can be refused. */
export async function behindRefusingFront({ port, namespace }) {
  const front = closing(await RefusingFront.start(port));
  return { front, client: firebaseClient(front.port, namespace) };
}
