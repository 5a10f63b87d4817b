import { uniqueName } from '../support/servers.js';

/** A bare reference that holds `data`, on an open socket behind a relay. `raw` is another program's, to the same place. */
export async function connectedRef(firebase, data) {
  const raw = firebase.otherClient.ref(uniqueName());
  const { client, proxy } = await firebase.viaProxy();
  const ref = client.ref(raw.key);
  await ref.set(data);
  return { raw, ref, client, proxy };
}
