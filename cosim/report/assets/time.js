// Time on a page is seconds since the run's start. This turns it into the scenario's local time, whatever the
// browser's own zone, and stays right across clock changes.

const DAY = 86400;
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const TICK_STEPS = [
  ...[1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1].flatMap((step) => [step, 2 * step, 5 * step]),
  ...[1, 60].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12].map((hours) => hours * 3600),
  ...[1, 2, 7, 14, 30, 60, 90, 180, 360, 1800, 3600].map((days) => days * DAY),
];

class TimeAxis {
  // Without offsets, it shows the time since the start.
  constructor({ start, zone, offsets }) {
    this.start = start;
    this.zone = zone;
    this.elapsed = offsets.length === 0;
    this.offsets = this.elapsed ? [[0, 0, ""]] : offsets;
  }

  offsetAt(seconds) {
    return this.offsets.findLast(([since]) => since <= seconds) ?? this.offsets[0];
  }

  // The date and the time of day, the latter with the digits that it takes to tell `step` seconds apart.
  parts(seconds, step) {
    const digits = step >= 1 ? 0 : Math.min(6, Math.ceil(-Math.log10(step) - 1e-9));
    const [whole, fraction] = (this.start + seconds + this.offsetAt(seconds)[1]).toFixed(digits).split(".");
    const date = new Date(1000 * (whole - (whole < 0 && Number(fraction) > 0)));
    const decimals = whole < 0 && Number(fraction) > 0 ? String(10 ** digits - fraction).padStart(digits, "0") : fraction;
    const time = date.toISOString().slice(11, step >= 60 ? 16 : 19) + (digits ? `.${decimals}` : "");
    if (this.elapsed) return { time, day: `day ${Math.floor(whole / DAY) + 1}`, year: "" };
    return { time, day: `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`, year: ` ${date.getUTCFullYear()}` };
  }

  format(seconds, step) {
    const { time, day, year } = this.parts(seconds, step);
    return `${day}${year}, ${time}${this.offsets.length > 1 ? ` ${this.offsetAt(seconds)[2]}` : ""}`;
  }

  formatRange([from, to]) {
    const step = (to - from) / 100;
    const sameDay = this.offsets.length === 1 && to - from < DAY && this.parts(from, step).day === this.parts(to, step).day;
    return `${this.format(from, step)} to ${sameDay ? this.parts(to, step).time : this.format(to, step)}`;
  }

  // At most about `count` ticks, on round local times.
  ticks([from, to], count) {
    const step = TICK_STEPS.find((each) => (to - from) / each <= count) ?? TICK_STEPS.at(-1);
    const values = this.offsets.flatMap(([since, offset], k) => {
      const shift = this.start + offset;
      const until = this.offsets[k + 1]?.[0] ?? Infinity;
      const local = this.roundTimes(Math.max(from, k ? since : from) + shift, Math.min(to, until) + shift, step);
      return local.map((each) => each - shift).filter((each) => each < until);
    });
    let before = {};
    const labels = values.map((seconds) => {
      const now = this.parts(seconds, step);
      const zone = this.offsets.length > 1 ? ` ${this.offsetAt(seconds)[2]}` : "";
      const [main, below] = step >= DAY ? [now.day, now.year] : [now.time, now.day + zone];
      const label = below === before.below ? main : `${main}<br>${below}`;
      before = { below };
      return label;
    });
    return { tickmode: "array", tickvals: values, ticktext: labels };
  }

  roundTimes(from, to, step) {
    const found = [];
    if (step < 30 * DAY || this.elapsed) {
      for (let k = Math.ceil(from / step); k * step <= to; k++) found.push(k * step);
      return found;
    }
    const year = new Date(1000 * from).getUTCFullYear();
    for (let month = 0, at; (at = Date.UTC(year, month, 1) / 1000) <= to; month += step / (30 * DAY)) {
      if (at >= from) found.push(at);
    }
    return found;
  }
}
