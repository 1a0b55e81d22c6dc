import { collectDefaultMetrics, Registry, type Metric } from 'prom-client';

/** One time series of a counter or gauge. Keep it and write to `value`: that costs far less than a labelled call. */
export interface Series {
  value: number;
}

export class HistogramSeries {
  readonly counts: number[];
  sum = 0;

  constructor(private readonly bounds: readonly number[]) {
    this.counts = new Array<number>(bounds.length + 1).fill(0);
  }

  observe(value: number): void {
    let index = 0;
    while (value > (this.bounds[index] ?? Infinity)) index++;
    this.counts[index] = (this.counts[index] ?? 0) + 1;
    this.sum += value;
  }
}

type LabelValues = Record<string, string>;

interface Sample {
  readonly metricName?: string;
  readonly labels: LabelValues;
  readonly value: number;
}

/** All series of one metric. */
export class Family<S> {
  private readonly members = new Map<string, { labels: LabelValues; series: S }>();

  constructor(
    private readonly labelNames: readonly string[],
    private readonly create: () => S,
  ) {}

  /** Finds the series with these label values, or starts it at zero. Not for use on each request. */
  series(...values: string[]): S {
    const key = values.join('\0');
    let member = this.members.get(key);
    if (!member) {
      const labels = Object.fromEntries(this.labelNames.map((name, index) => [name, values[index] ?? '']));
      member = { labels, series: this.create() };
      this.members.set(key, member);
    }
    return member.series;
  }

  /** Forgets the series of things that no longer exist. */
  retain(keep: (labels: Readonly<LabelValues>) => boolean): void {
    for (const [key, { labels }] of this.members) if (!keep(labels)) this.members.delete(key);
  }

  samples(read: (series: S, labels: LabelValues) => Sample[]): Sample[] {
    return [...this.members.values()].flatMap(({ series, labels }) => read(series, labels));
  }
}

export class Metrics {
  private readonly registry = new Registry();
  private readonly families = new Map<string, unknown>();
  private readonly refreshers: (() => void)[] = [];
  readonly contentType: string = this.registry.contentType;

  counter(name: string, help: string, labelNames: readonly string[] = []): Family<Series> {
    return this.plain(name, help, 'counter', labelNames);
  }

  gauge(name: string, help: string, labelNames: readonly string[] = []): Family<Series> {
    return this.plain(name, help, 'gauge', labelNames);
  }

  histogram(name: string, help: string, bounds: readonly number[], labelNames: readonly string[] = []): Family<HistogramSeries> {
    return this.family({ name, help, type: 'histogram' }, labelNames, () => new HistogramSeries(bounds), (series, labels) => {
      let total = 0;
      const buckets = series.counts.map((count, index) => ({
        metricName: `${name}_bucket`,
        labels: { ...labels, le: String(bounds[index] ?? '+Inf') },
        value: (total += count),
      }));
      return [...buckets, { metricName: `${name}_sum`, labels, value: series.sum }, { metricName: `${name}_count`, labels, value: total }];
    });
  }

  /** For gauges that are cheaper to read at a scrape than to keep current. */
  beforeScrape(refresh: () => void): void {
    this.refreshers.push(refresh);
  }

  /** Adds the usual `process_*` and `nodejs_*` metrics. */
  includeProcess(): void {
    collectDefaultMetrics({ register: this.registry, eventLoopMonitoringPrecision: 100 });
    // Gauges named like counters, which promtool refuses.
    for (const kind of ['handles', 'requests', 'resources']) this.registry.removeSingleMetric(`nodejs_active_${kind}_total`);
  }

  /** The Prometheus text format. */
  render(): Promise<string> {
    for (const refresh of this.refreshers) refresh();
    return this.registry.metrics();
  }

  private plain(name: string, help: string, type: string, labelNames: readonly string[]): Family<Series> {
    return this.family<Series>({ name, help, type }, labelNames, () => ({ value: 0 }), ({ value }, labels) => [{ labels, value }]);
  }

  /** Asking again for a name gives the same family, so a part that is replaced carries on its counts. */
  private family<S>(
    about: { name: string; help: string; type: string },
    labelNames: readonly string[],
    create: () => S,
    read: (series: S, labels: LabelValues) => Sample[],
  ): Family<S> {
    const known = this.families.get(about.name);
    if (known) return known as Family<S>;
    const family = new Family(labelNames, create);
    if (labelNames.length === 0) family.series();
    this.families.set(about.name, family);
    // The registry reads only `name` and `get`; its own classes cannot be loaded with finished buckets.
    const metric = { name: about.name, get: () => ({ ...about, values: family.samples(read) }) };
    this.registry.registerMetric(metric as unknown as Metric);
    return family;
  }
}
