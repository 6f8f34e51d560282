// The start of a report, which holds all its data.
takeRows(JSON.parse(byId("data").textContent));
showContour();
