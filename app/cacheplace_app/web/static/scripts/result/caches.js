// Each cache's fill and price.

import { hint, strong } from "../dom.js";
import { share } from "../format.js";
import { barColumn, idColumn, numberColumn, table } from "../table.js";

export function cachesView(rows, prices) {
  const price = (row) => prices[row.cache];
  const columns = [
    idColumn("Cache", (row) => row.cache),
    barColumn("Fill", (row) => row.fill, 1, share),
    numberColumn("Price", price),
    numberColumn("Objects", (row) => row.copies),
    numberColumn("Capacity", (row) => row.capacity),
    numberColumn("Size to fetch", (row) => row.fetched),
    numberColumn("Requests", (row) => row.request_share, share),
  ];
  return [
    hint(
      "A cache’s ",
      strong("price"),
      " is about how much the cost would fall if it had one more unit of capacity, so add disk where the ",
      "price is highest. It is an estimate: solve again with the new capacity before you buy.",
    ),
    table(
      "Caches",
      columns,
      rows.toSorted((a, b) => price(b) - price(a)),
    ),
  ];
}
