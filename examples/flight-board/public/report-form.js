/* global document, fetch */
const form = document.querySelector('#report');
const fieldset = form.querySelector('fieldset');
const chosen = document.querySelector('#chosen');
const problem = document.querySelector('#problem');

/**
 * Opens the form for a flight. It stays on that flight when the board moves on.
 *
 * @param {{ id: string, route: string }} flight
 * @returns {void}
 */
export function chooseFlight({ id, route }) {
  form.elements.flight.value = id;
  chosen.textContent = route;
  problem.textContent = '';
  fieldset.disabled = false;
  form.elements.delay.focus();
}

/** @returns {Promise<string>} What went wrong, or nothing. */
async function sendReport() {
  const { flight, delay, note } = form.elements;
  const response = await fetch(`api/flights/${encodeURIComponent(flight.value)}/report`, {
    method: 'PUT',
    headers: { 'Content-Type': 'application/json' },
    body: JSON.stringify({ delay: delay.valueAsNumber, note: note.value }),
  });
  if (response.ok) return '';
  const { issues, title } = await response.json();
  return issues.map(({ message }) => message).join('. ') || title;
}

// Nothing here touches the board. The report comes back through the live query, as it does for every other viewer.
form.addEventListener('submit', async (event) => {
  event.preventDefault();
  problem.textContent = await sendReport().catch(() => 'The service cannot be reached.');
  if (problem.textContent) return;
  form.reset();
  fieldset.disabled = true;
  chosen.textContent = 'Sent. Choose another flight on the board.';
});
