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
  private readonly refreshers: (() => void)[] = [];
  readonly contentType: string = this.registry.contentType;

  counter(name: string, help: string, labelNames: readonly string[] = []): Family<Series> {
    return this.plain(name, help, 'counter', labelNames);
  }

  gauge(name: string, help: string, labelNames: readonly string[] = []): Family<Series> {
    return this.plain(name, help, 'gauge', labelNames);
  }

  histogram(name: string, help: string, bounds: readonly number[], labelNames: readonly string[] = []): Family<HistogramSeries> {
    const family = new Family(labelNames, () => new HistogramSeries(bounds));
    this.register(name, help, 'histogram', () =>
      family.samples(({ counts, sum }, labels) => {
        let total = 0;
        const buckets = counts.map((count, index) => ({
          metricName: `${name}_bucket`,
          labels: { ...labels, le: String(bounds[index] ?? '+Inf') },
          value: (total += count),
        }));
        return [...buckets, { metricName: `${name}_sum`, labels, value: sum }, { metricName: `${name}_count`, labels, value: total }];
      }),
    );
    return family;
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
    const family = new Family<Series>(labelNames, () => ({ value: 0 }));
    if (labelNames.length === 0) family.series();
    this.register(name, help, type, () => family.samples(({ value }, labels) => [{ labels, value }]));
    return family;
  }

  private register(name: string, help: string, type: string, values: () => Sample[]): void {
    // The registry reads only `name` and `get`; its own classes cannot be loaded with finished buckets.
    const metric = { name, get: () => ({ name, help, type, values: values() }) };
    this.registry.registerMetric(metric as unknown as Metric);
  }
}
