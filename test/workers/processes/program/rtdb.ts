import { randomUUID } from 'node:crypto';
import { deleteApp, initializeApp } from 'firebase-admin/app';
import { getDatabase } from 'firebase-admin/database';
import { FirebaseRepository } from '../../../../src/firebase/index.js';

const credential = { getAccessToken: async () => ({ access_token: 'owner', expires_in: 3600 }) };

export function open(url, collection) {
  const app = initializeApp({ credential, databaseURL: url }, randomUUID());
  const repo = new FirebaseRepository(getDatabase(app).ref(collection), { indexes: ['status'] });
  return { repo, disconnect: () => deleteApp(app) };
}
