const MINUTES = new Intl.NumberFormat('en-US', {
  minimumFractionDigits: 1,
  maximumFractionDigits: 1,
  signDisplay: 'negative',
});

/**
 * Makes `list` show each airport's number of flights and their mean delay.
 *
 * @param {HTMLElement} list
 * @param {HTMLTemplateElement} template
 * @param {import('../flights.js').AirportTotals[]} airports
 * @returns {void}
 */
export function showTotals(list, template, airports) {
  const items = airports.map(({ origin, flights, meanDelay }) => {
    const item = template.content.firstElementChild.cloneNode(true);
    const texts = {
      origin,
      flights: `${flights.toLocaleString('en-US')} ${flights === 1 ? 'flight' : 'flights'}`,
      delay: meanDelay === null ? '' : `mean delay ${MINUTES.format(meanDelay)} min`,
    };
    for (const slot of item.querySelectorAll('[data-text]')) slot.textContent = texts[slot.dataset.text];
    return item;
  });
  list.replaceChildren(...items);
}
