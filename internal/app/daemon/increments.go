package daemon

import (
	"maps"
	"slices"
	"strings"

	model "github.com/prometheus/client_model/go"
)

// A series is a value or an increment of one of the proxy's counters or histograms.
type series struct {
	Name, Help string
	Labels     []*model.LabelPair
	// Bounds is nil for a counter.
	Bounds []float64
	// Values is a counter's value, or a histogram's sum, count and cumulative buckets.
	Values []float64
}

// A seriesSet is indexed by [formatSeriesKey].
type seriesSet map[string]series

func formatSeriesKey(family *model.MetricFamily, metric *model.Metric) string {
	key := family.GetName()
	for _, label := range metric.GetLabel() {
		key += " " + label.GetValue()
	}
	return key
}

func collectSeries(families []*model.MetricFamily) seriesSet {
	set := seriesSet{}
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			s := series{Name: family.GetName(), Help: family.GetHelp(), Labels: metric.GetLabel()}
			if h := metric.GetHistogram(); h != nil {
				s.Values = []float64{h.GetSampleSum(), float64(h.GetSampleCount())}
				for _, bucket := range h.GetBucket() {
					s.Bounds, s.Values = append(s.Bounds, bucket.GetUpperBound()), append(s.Values, float64(bucket.GetCumulativeCount()))
				}
			} else if counter := metric.GetCounter(); counter != nil {
				s.Values = []float64{counter.GetValue()}
			}
			if s.Values != nil && strings.HasPrefix(s.Name, "imapproxy_") {
				set[formatSeriesKey(family, metric)] = s
			}
		}
	}
	return set
}

// add returns s plus factor times other. It ignores an other from a release with different buckets.
func (s series) add(other series, factor float64) series {
	if len(s.Values) == len(other.Values) && slices.Equal(s.Bounds, other.Bounds) {
		s.Values = slices.Clone(s.Values)
		for i, value := range other.Values {
			s.Values[i] += factor * value
		}
	}
	return s
}

// subtract returns the increments since earlier of at most limit series.
func (set seriesSet) subtract(earlier seriesSet, limit int) seriesSet {
	increments := seriesSet{}
	for key, s := range set {
		s = s.add(earlier[key], -1)
		// A sum alone may differ by a rounding error.
		if len(increments) < limit && s.Values[min(1, len(s.Values)-1)] > 0 {
			increments[key] = s
		}
	}
	return increments
}

func (set seriesSet) accumulate(increments seriesSet) {
	for key, s := range increments {
		set[key] = s.add(set[key], 1)
	}
}

// addTo returns families with the set's values added, and with the series that they lack.
func (set seriesSet) addTo(families []*model.MetricFamily) []*model.MetricFamily {
	missing, own := maps.Clone(set), collectSeries(families)
	for _, family := range families {
		for i, metric := range family.GetMetric() {
			key := formatSeriesKey(family, metric)
			if s, ok := missing[key]; ok && own[key].Values != nil {
				family.Metric[i] = own[key].add(s, 1).buildMetric()
			}
			delete(missing, key)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(missing)) {
		s, kind := missing[key], model.MetricType_COUNTER
		if s.Bounds != nil {
			kind = model.MetricType_HISTOGRAM
		}
		i := slices.IndexFunc(families, func(f *model.MetricFamily) bool { return f.GetName() == s.Name })
		if i < 0 {
			i, families = len(families), append(families, &model.MetricFamily{Name: &s.Name, Help: &s.Help, Type: &kind})
		}
		if families[i].GetType() == kind {
			families[i].Metric = append(families[i].Metric, s.buildMetric())
		}
	}
	return families
}

func (s series) buildMetric() *model.Metric {
	if s.Bounds == nil {
		return &model.Metric{Label: s.Labels, Counter: &model.Counter{Value: new(s.Values[0])}}
	}
	h := &model.Histogram{SampleSum: new(s.Values[0]), SampleCount: new(uint64(s.Values[1]))}
	for i, bound := range s.Bounds {
		h.Bucket = append(h.Bucket, &model.Bucket{UpperBound: new(bound), CumulativeCount: new(uint64(s.Values[2+i]))})
	}
	return &model.Metric{Label: s.Labels, Histogram: h}
}
