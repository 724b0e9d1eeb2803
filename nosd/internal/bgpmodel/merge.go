package bgpmodel

import "reflect"

// merge returns a new T in which each leaf comes from the first of the layers
// that sets it. The layers are pointers to structs of the model, which may be
// nil. They are matched by field name, since the generator gives a neighbor, a
// peer group and the global settings types of their own for the same groupings.
// Lists are left out.
func merge[T any](layers ...any) *T {
	merged := new(T)
	for _, layer := range layers {
		fillFrom(reflect.ValueOf(merged), reflect.ValueOf(layer))
	}
	return merged
}

func fillFrom(dst, src reflect.Value) {
	if src.IsNil() {
		return
	}
	for field, from := range src.Elem().Fields() {
		to := dst.Elem().FieldByName(field.Name)
		switch {
		case !to.IsValid() || from.IsZero() || from.Kind() == reflect.Map:
		case from.Kind() == reflect.Pointer && from.Elem().Kind() == reflect.Struct:
			if to.IsNil() {
				to.Set(reflect.New(to.Type().Elem()))
			}
			fillFrom(to, from)
		case !to.IsZero():
		case from.Kind() == reflect.Interface:
			to.Set(from.Elem())
		default:
			to.Set(from)
		}
	}
}
