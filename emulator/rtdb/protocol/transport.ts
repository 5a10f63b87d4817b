/** Whole messages to and from one client, by WebSocket or by long polling. */
export interface Transport {
  /** Names who gets the messages. Nothing arrives before this is called. */
  open(receiver: Receiver): void;
  send(message: string): void;
  /** Delivers what was sent, and then has the client close this transport. */
  end(): void;
  /** Drops the client at once. The receiver hears of it later, never during this call. */
  close(): void;
}

export interface Receiver {
  onMessage(message: string): void;
  /** A message was over the size limit, and was dropped. */
  onOversized(): void;
  onClose(): void;
}
